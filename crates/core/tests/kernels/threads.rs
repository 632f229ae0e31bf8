use std::fs;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokenloom_core::tensor::{Columns, Compute, Parts, Run, usable_cores};
use tokenloom_core::{ErrorCode, catch_panic};

#[test]
fn every_task_runs_once_with_nested_and_concurrent_callers() {
    let compute = Compute::new(Some(4)).unwrap();
    let count_up = || {
        for tasks in (0..300).map(|round| round % 37) {
            let runs: Vec<_> = (0..2 * tasks).map(|_| AtomicUsize::new(0)).collect();
            compute.for_each(tasks, |outer| {
                compute.for_each(2, |inner| {
                    runs[2 * outer + inner].fetch_add(1, Ordering::Relaxed);
                });
            });
            assert!(runs.iter().all(|runs| runs.load(Ordering::Relaxed) == 1));
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(count_up);
        count_up();
    });
}

#[test]
fn a_panic_in_a_task_reaches_the_caller_and_leaves_the_threads_usable() {
    let compute = Compute::new(Some(3)).unwrap();
    for failing in [0, 20, 39] {
        let error = catch_panic(|| {
            compute.for_each(40, |task| assert!(task != failing, "task {task} failed"));
            Ok(())
        })
        .unwrap_err();
        assert_eq!(error.code, ErrorCode::Internal);
        assert!(error.message.contains(&format!("task {failing} failed")));
    }
    let mut data = [0; 10];
    compute.for_each_chunk(&mut data, 4, |index, chunk| chunk.fill(index + 1));
    assert_eq!(data, [1, 1, 1, 1, 2, 2, 2, 2, 3, 3]);
}

#[test]
fn default_threads_follow_the_mask_the_siblings_and_the_quota() {
    let siblings = |cpu: usize| format!("sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list");
    let (first, second) = (siblings(0), siblings(4));
    let cases: [(&[(&str, &str)], usize); 8] = [
        (&[], 8),
        (&[("sys/fs/cgroup/cpu.max", "200000 100000\n")], 2),
        (&[("sys/fs/cgroup/cpu.max", "max 100000\n")], 8),
        (&[("sys/fs/cgroup/cpu.max", "50000 100000\n")], 1),
        (&[("proc/self/cgroup", "0::/pods/app\n"), ("sys/fs/cgroup/pods/cpu.max", "350000 100000\n")], 3),
        (&[("sys/fs/cgroup/cpu/cpu.cfs_quota_us", "400000\n"), ("sys/fs/cgroup/cpu/cpu.cfs_period_us", "100000\n")], 4),
        (&[("proc/self/status", "Cpus_allowed_list:\t1,4-5\n")], 3),
        (&[(&first, "0,4\n"), (&second, "0,4\n")], 7),
    ];
    for (index, (files, expected)) in cases.into_iter().enumerate() {
        let root = std::env::temp_dir().join(format!("tokenloom-cores-{}-{index}", std::process::id()));
        for (name, text) in [("proc/self/status", "Name:\tnode\nCpus_allowed_list:\t0-7\n")].iter().chain(files) {
            fs::create_dir_all(root.join(name).parent().unwrap()).unwrap();
            fs::write(root.join(name), text).unwrap();
        }
        let cores = usable_cores(&root);
        fs::remove_dir_all(&root).unwrap();
        assert_eq!(cores, Some(expected), "{files:?}");
    }
}

fn write_parts(runs: &[Run], out: &mut [f32]) -> tokenloom_core::Result<Vec<Vec<usize>>> {
    let (compute, mut holders) = (Compute::new(Some(3)).unwrap(), vec![vec![0; 9]; 3]);
    let (parts, out) = (Parts { count: 2, len: 2 }, Columns { data: out, stride: 3, part_width: 2 });
    catch_panic(|| {
        compute.for_each_part(
            &mut holders,
            |holder| holder,
            runs,
            parts,
            Some(out),
            |run, part, own, out| {
                let (mark, mut out) = (10 * (run + 1) + part, out.unwrap());
                own.fill(mark);
                (0..out.len()).for_each(|row| out.row(row).fill(mark as f32));
            },
        );
        Ok(holders)
    })
}

#[test]
fn each_part_of_each_run_gets_its_own_memory_and_columns() {
    let run = |holder, offset, rows| Run { holder, offset, rows };
    let mut out = [0.0; 12];
    let holders = write_parts(&[run(2, 5, 0..2), run(0, 1, 2..2), run(2, 0, 3..4)], &mut out).unwrap();
    assert_eq!(holders, [[0, 20, 20, 21, 21, 0, 0, 0, 0], [0; 9], [30, 30, 31, 31, 0, 10, 10, 11, 11]]);
    assert_eq!(out, [10, 10, 11, 10, 10, 11, 0, 0, 0, 30, 30, 31].map(|mark| mark as f32));
    for second in [run(0, 3, 2..3), run(1, 6, 2..3), run(3, 0, 2..3), run(1, 0, 1..3), run(1, 0, 2..5)] {
        assert!(write_parts(&[run(0, 0, 0..2), second.clone()], &mut out).is_err(), "{second:?}");
    }
}
