//! Patterns for the formats of strings.
//!
//! llguidance's own admit what validators refuse, such as 29 February of any year, a leap second at noon, or an address
//! whose domain has no dot.

const LEAP_YEAR: &str = "(?:[0-9]{2}(?:0[48]|[2468][048]|[13579][26])|(?:[02468][048]|[13579][26])00)";
const DAY: &str = "(?:(?:0[1-9]|1[0-2])-(?:0[1-9]|1[0-9]|2[0-8])|(?:0[13-9]|1[0-2])-(?:29|30)|(?:0[13578]|1[02])-31)";
const CLOCK: &str = "(?:[01][0-9]|2[0-3]):[0-5][0-9]";
const LABEL: &str = "[A-Za-z0-9](?:[A-Za-z0-9-]{0,38}[A-Za-z0-9])?";
const WORD: &str = "[A-Za-z0-9!#$%&'*+=?^_`{|}~-]+";
const SEGMENT: &str = "(?:[A-Za-z0-9._~!$&'()*+,;=:@-]|%[0-9A-Fa-f]{2})";
const HEX: &str = "[0-9A-Fa-f]";
const OCTET: &str = "(?:25[0-5]|2[0-4][0-9]|1[0-9]{2}|[1-9]?[0-9])";

/// The lookaheads of zod's pattern for addresses. The `email` format implies them.
pub const EMAIL_LOOKAHEADS: &str = r"(?!\.)(?!.*\.\.)";

/// The anchored pattern of a format. Any other format is only an annotation.
pub fn pattern(format: &str) -> Option<String> {
    let date = format!("(?:[0-9]{{4}}-{DAY}|{LEAP_YEAR}-02-29)");
    let time = format!(r"{CLOCK}:[0-5][0-9](?:\.[0-9]{{1,9}})?(?:Z|[+-]{CLOCK})");
    let host = format!(r"(?:{LABEL}\.){{0,5}}{LABEL}");
    let base64 = |digit: &str| format!("(?:{digit}{{4}})*(?:{digit}{{2}}==|{digit}{{3}}=)?");
    let body = match format {
        "date" => date,
        "time" => time,
        "date-time" => format!("{date}T{time}"),
        "duration" => {
            let clock = "T(?:[0-9]+H(?:[0-9]+M(?:[0-9]+S)?)?|[0-9]+M(?:[0-9]+S)?|[0-9]+S)";
            let days = "(?:[0-9]+Y(?:[0-9]+M(?:[0-9]+D)?)?|[0-9]+M(?:[0-9]+D)?|[0-9]+D)";
            format!("P(?:{days}(?:{clock})?|{clock}|[0-9]+W)")
        }
        "hostname" | "idn-hostname" => host,
        "email" | "idn-email" => format!(r"{WORD}(?:\.{WORD})*@(?:{LABEL}\.){{1,5}}{LABEL}"),
        "uri" | "iri" | "url" => {
            let query = format!("(?:{SEGMENT}|[/?])*");
            let after_scheme = format!("(?://{host}(?::[0-9]{{1,4}})?|{SEGMENT}+)(?:/{SEGMENT}*)*");
            format!(r"[a-z][a-z0-9+.-]*:{after_scheme}(?:\?{query})?(?:#{query})?")
        }
        "ipv4" => format!(r"(?:{OCTET}\.){{3}}{OCTET}"),
        "ipv6" => {
            let groups =
                |least: usize, most: usize| format!("{HEX}{{1,4}}(?::{HEX}{{1,4}}){{{},{}}}", least - 1, most - 1);
            let shortened = (0..8).map(|before| {
                let after = if before < 7 { format!("(?:{})?", groups(1, 7 - before)) } else { String::new() };
                format!("{}::{after}", if before > 0 { groups(before, before) } else { String::new() })
            });
            format!("(?:{})", shortened.chain([groups(8, 8)]).collect::<Vec<_>>().join("|"))
        }
        "uuid" => format!("{HEX}{{8}}(?:-{HEX}{{4}}){{3}}-{HEX}{{12}}"),
        "uuid1" | "uuid3" | "uuid4" | "uuid5" | "uuid6" | "uuid7" | "uuid8" => {
            format!("{HEX}{{8}}-{HEX}{{4}}-{}{HEX}{{3}}-[89ABab]{HEX}{{3}}-{HEX}{{12}}", &format[4..])
        }
        "base64" | "byte" => base64("[A-Za-z0-9+/]"),
        "json-pointer" => "(?:/(?:[^~/]|~[01])*)*".into(),
        _ => return None,
    };
    Some(format!("^{body}$"))
}
