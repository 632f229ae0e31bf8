//! How much memory this process may use.

use std::fs::read_to_string;
use std::path::Path;

use crate::{Result, ensure};

/// The machine's memory in bytes, or the container's limit where that is lower.
pub fn memory_limit() -> u64 {
    physical_memory().unwrap_or(u64::MAX).min(cgroup_memory_limit(Path::new("/")).unwrap_or(u64::MAX))
}

/// The tightest limit on this process's cgroup and its parents, as the `proc` and `sys` folders under `root` tell it.
pub fn cgroup_memory_limit(root: &Path) -> Option<u64> {
    let membership = read_to_string(root.join("proc/self/cgroup")).unwrap_or_default();
    let mut files = Vec::new();
    for line in membership.lines() {
        let (mount, file, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("sys/fs/cgroup", "memory.max", group),
            [_, controllers, group] if controllers.split(',').any(|name| name == "memory") => {
                ("sys/fs/cgroup/memory", "memory.limit_in_bytes", group)
            }
            _ => continue,
        };
        let groups = Path::new(group.trim_start_matches('/')).ancestors();
        files.extend(groups.map(|group| root.join(mount).join(group).join(file)));
    }
    // No limit is spelled `max`, which does not parse, or as a huge number.
    files.iter().filter_map(|file| read_to_string(file).ok()?.trim().parse().ok()).min()
}

#[cfg(unix)]
#[allow(unsafe_code, reason = "asks the C library")]
fn physical_memory() -> Option<u64> {
    // SAFETY: `sysconf` takes no pointers, and returns -1 for what it does not know.
    let (pages, page_bytes) = unsafe { (libc::sysconf(libc::_SC_PHYS_PAGES), libc::sysconf(libc::_SC_PAGESIZE)) };
    u64::try_from(pages).ok()?.checked_mul(u64::try_from(page_bytes).ok()?)
}

#[cfg(windows)]
#[allow(unsafe_code, reason = "asks the system")]
fn physical_memory() -> Option<u64> {
    #[link(name = "kernel32")]
    unsafe extern "system" {
        fn GlobalMemoryStatusEx(status: *mut [u64; 8]) -> i32;
    }
    // MEMORYSTATUSEX: its own size in the low half of the first word, then the total of physical memory.
    let mut status = [64, 0, 0, 0, 0, 0, 0, 0];
    // SAFETY: `status` has the size and the alignment of that structure.
    (unsafe { GlobalMemoryStatusEx(&mut status) } != 0).then_some(status[1])
}

/// What this process holds that the system cannot take back, such as other models. Only Linux tells.
fn memory_in_use() -> Option<u64> {
    let status = read_to_string("/proc/self/status").ok()?;
    let kilobytes = status.lines().find_map(|line| line.strip_prefix("RssAnon:"))?.split_whitespace().next()?;
    Some(kilobytes.parse::<u64>().ok()? * 1024)
}

/// Fails unless `bytes` more fit under [`memory_limit`]. Past it the system kills the process, so ask beforehand.
pub fn ensure_fits(bytes: u64, what: &str) -> Result<()> {
    let (limit, used) = (memory_limit(), memory_in_use().unwrap_or(0));
    let [needed_mb, limit_mb, used_mb] = [bytes, limit, used].map(|bytes| bytes.div_ceil(1_000_000));
    ensure!(
        bytes <= limit.saturating_sub(used),
        OutOfMemory,
        "{what} needs {needed_mb} MB, but the memory limit is {limit_mb} MB, of which this process holds {used_mb} MB"
    );
    Ok(())
}
