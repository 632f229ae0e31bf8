//! How many threads are worth running here.

use std::collections::HashSet;
use std::fs::read_to_string;
use std::path::Path;
use std::sync::OnceLock;

/// Physical cores within the affinity mask and the container's CPU quota.
pub fn default_threads() -> usize {
    static THREADS: OnceLock<usize> = OnceLock::new();
    *THREADS
        .get_or_init(|| usable_cores(Path::new("/")).unwrap_or_else(|| num_cpus::get_physical().min(num_cpus::get())))
}

/// [`default_threads`] as the `proc` and `sys` folders under `root` tell it; `None` on systems without them.
pub fn usable_cores(root: &Path) -> Option<usize> {
    let status = read_to_string(root.join("proc/self/status")).ok()?;
    let allowed = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:"))?;
    let mut cores = HashSet::new();
    for range in allowed.trim().split(',') {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        for cpu in first.parse::<usize>().ok()?..=last.parse().ok()? {
            // The hardware threads of one core list the same siblings.
            let siblings = root.join(format!("sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list"));
            cores.insert(read_to_string(siblings).unwrap_or_else(|_| cpu.to_string()));
        }
    }
    // The mask can name CPUs that are not online, which `num_cpus` leaves out.
    let online = if root == Path::new("/") { num_cpus::get() } else { usize::MAX };
    Some(cores.len().min(online).min(quota(root).unwrap_or(usize::MAX)).max(1))
}

/// Whole cores in the tightest quota of this process's cgroup and its parents. Rounded down: threads that spin past a
/// quota get the whole group throttled.
fn quota(root: &Path) -> Option<usize> {
    let groups = read_to_string(root.join("proc/self/cgroup")).unwrap_or_default();
    let paths = groups.lines().filter_map(|line| line.splitn(3, ':').nth(2)).chain([""]);
    let mount = root.join("sys/fs/cgroup");
    let quota_of = |group: &Path| {
        let version_1 = |file: &str| read_to_string(mount.join("cpu").join(group).join(file)).ok();
        let limit = read_to_string(mount.join(group).join("cpu.max"))
            .ok()
            .or_else(|| Some(format!("{} {}", version_1("cpu.cfs_quota_us")?, version_1("cpu.cfs_period_us")?)))?;
        // No limit is spelled `max` or `-1`; neither parses.
        let mut numbers = limit.split_whitespace().map(str::parse::<usize>);
        numbers.next()?.ok()?.checked_div(numbers.next()?.ok()?)
    };
    paths.flat_map(|path| Path::new(path.trim_start_matches('/')).ancestors()).filter_map(quota_of).min()
}
