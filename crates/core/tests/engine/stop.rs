//! Stop strings against a search of the whole text.

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use tokenloom_core::transformer::engine::StopMatcher;

#[test]
fn the_text_ends_before_its_first_stop_string_however_it_is_cut() {
    let random = &mut SmallRng::seed_from_u64(0);
    let mut word = |shortest, longest| -> String {
        (0..random.random_range(shortest..=longest)).map(|_| *['a', 'b', '歪'].choose(random).unwrap()).collect()
    };
    for _ in 0..3000 {
        let stops = vec![word(2, 5), word(3, 6)];
        let pieces: Vec<_> = (0..8).map(|_| word(0, 3)).collect();
        let whole = pieces.concat();
        let mut prefixes = whole.char_indices().map(|(start, last)| &whole[..start + last.len_utf8()]);
        let cut = prefixes.find_map(|prefix| stops.iter().filter_map(|stop| prefix.strip_suffix(stop)).min());

        let (mut matcher, mut released) = (StopMatcher::new(stops.clone()).unwrap(), String::new());
        let stopped = pieces.iter().any(|piece| matcher.push(piece, &mut released));
        matcher.finish(&mut released);
        assert_eq!((stopped, &released[..]), (cut.is_some(), cut.unwrap_or(&whole)), "{stops:?} in {pieces:?}");
    }
}

#[test]
fn only_what_may_begin_a_stop_string_is_held() {
    let (mut matcher, mut released) = (StopMatcher::new(vec!["aab".into()]).unwrap(), String::new());
    assert!(!matcher.push("xaaa", &mut released));
    assert_eq!(released, "xa");
    assert!(!matcher.push("c", &mut released));
    assert_eq!(released, "xaaac");
}
