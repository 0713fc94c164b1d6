//! A deep tree costs a command no more than its size.

use std::fs;

use crate::common::{DeepTree, Volume, files_under, random_bytes};

/// Its paths in full would take more than 2 GiB.
const MOST_OUTPUT_BYTES: usize = 8 << 20;

fn peak_bytes(process: u32) -> u64 {
    let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim().trim_end_matches(" kB").parse::<u64>().unwrap() << 10
}

#[test]
fn it_is_compared_rolled_back_extracted_and_reported_as_damaged() {
    let volume = Volume::new(3, "");
    let mount = volume.mount();
    mount.run("snapshot create empty").succeeds();
    let contents = random_bytes(1, 3 << 20);
    DeepTree::make(&mount.join("top"), &contents);
    mount.run("snapshot create deep").succeeds();

    let diff = mount.run("snapshot diff empty").succeeds().stdout;
    assert_eq!(diff.lines().count(), 2 * DeepTree::DEPTH + 2);
    assert!(diff.contains(&format!("added    top/{0}/{0}/link\n", DeepTree::name())));
    assert!(
        diff.contains("added    top/[2999 directories]/link\n") && diff.len() < MOST_OUTPUT_BYTES
    );
    mount.run("snapshot rollback --yes empty").succeeds().prints("6002 paths added");
    assert_eq!(fs::read_dir(&mount).unwrap().count(), 0);
    mount.run("snapshot rollback --yes deep").succeeds().prints("6002 removed");
    assert!(peak_bytes(mount.daemon) < 256 << 20);
    mount.unmount();

    let copy = DeepTree(volume.scratch.join("out/top"));
    volume.run("extract --to out").succeeds();
    copy.assert_holds(&contents);

    for node in &volume.nodes {
        let is_data = |(path, _): &(std::path::PathBuf, u64)| {
            path.file_name().unwrap().to_str().unwrap().starts_with("d-")
        };
        files_under(node)
            .into_iter()
            .filter(is_data)
            .for_each(|(path, _)| fs::remove_file(path).unwrap());
    }
    let scrub = volume.run("scrub --json").exits(4);
    assert_eq!(
        scrub.json()["unreadable_paths"].as_array().unwrap().len(),
        2 * (DeepTree::DEPTH + 1)
    );
    assert!(scrub.stdout.len() < MOST_OUTPUT_BYTES);
    let states = volume.run("rewind --list --json").succeeds().json();
    assert_eq!(states["states"][0]["unreadable_files"], DeepTree::DEPTH + 1);
}
