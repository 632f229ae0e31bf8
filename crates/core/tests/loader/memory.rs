//! The memory limit of a container.

use std::fs;

use tokenloom_core::transformer::memory::cgroup_memory_limit;

use crate::scratch_folder;

fn limit_with(membership: &str, limits: &[(&str, &str)]) -> Option<u64> {
    let root = scratch_folder("cgroup");
    let files = limits.iter().map(|(file, limit)| (root.join("sys/fs/cgroup").join(file), *limit));
    for (path, contents) in files.chain([(root.join("proc/self/cgroup"), membership)]) {
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
    }
    cgroup_memory_limit(&root)
}

#[test]
fn the_tightest_cgroup_limit_counts() {
    assert_eq!(limit_with("0::/\n", &[("memory.max", "max\n")]), None);
    assert_eq!(limit_with("0::/\n", &[("memory.max", "536870912\n")]), Some(536_870_912));
    let nested = [("pods/a/memory.max", "900\n"), ("pods/memory.max", "700\n"), ("other/memory.max", "1\n")];
    assert_eq!(limit_with("0::/pods/a\n", &nested), Some(700));
    // In version 1 a container sees its own group at the root of the mount, under the host's name for it.
    let version_1 = [("memory/memory.limit_in_bytes", "800\n"), ("memory/batch/memory.limit_in_bytes", "1\n")];
    assert_eq!(limit_with("5:cpu,cpuacct:/batch\n4:memory:/docker/abc\n", &version_1), Some(800));
}
