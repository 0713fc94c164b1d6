//! The service's settings file, and a name's file, as editors save them.

use std::fs;

use crate::common::{Mount, command, run};
use crate::{named, typed};

/// The text as it is, and as some editors would leave it.
fn variants(text: &str) -> Vec<Vec<u8>> {
    let quoted = |quote: &str| {
        let lines =
            text.lines().map(|line| line.replace('"', "").replacen('=', &format!("={quote}"), 1));
        lines
            .map(|line| format!("{line}{quote}\n"))
            .collect::<String>()
            .replace("\" ", "\"")
            .replace("' ", "'")
    };
    let spaced = text.lines().map(|line| {
        format!(
            "\n \t{}  # mine \n",
            line.replacen('=', " = ", 1).replace(':', " : ").replace(',', ", ")
        )
    });
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let wide = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let texts = [text.into(), quoted("\""), quoted("'"), spaced.collect(), windows];
    texts.into_iter().map(String::into_bytes).chain([wide]).collect()
}

#[test]
fn the_settings_of_the_service_read_the_same_however_they_are_saved() {
    let volume = named();
    let nodes: Vec<_> = volume.nodes.iter().map(|node| node.display().to_string()).collect();
    let text = format!("SECFS_LOG=debug\nNODES={}\nOPTIONS=noexec,fsname=mine\n", nodes.join(":"));
    let mount = || run(&mut typed(&volume, "mount --log-file log --settings vault.conf mount"));
    for bytes in variants(&text) {
        fs::write(volume.scratch.join("vault.conf"), &bytes).unwrap();
        let said = mount().succeeds().stderr;
        assert!(!said.contains("warning"), "{said}");
        let mounted = Mount::adopt(&volume.point, &volume.scratch.join("log"));
        let shown = run(command("findmnt").args(["-no", "SOURCE,OPTIONS"]).arg(&volume.point));
        shown.prints("mine").prints("noexec");
        let environment = fs::read(format!("/proc/{}/environ", mounted.daemon)).unwrap();
        assert!(environment.split(|byte| *byte == 0).any(|it| it == b"SECFS_LOG=debug"));
        mounted.unmount();
    }
    fs::write(volume.scratch.join("vault.conf"), "# mine\nNODES vault\n").unwrap();
    mount().exits(2).complains("line 2 of vault.conf").complains("names no nodes");
}

#[test]
fn so_does_the_file_of_a_name() {
    let volume = named();
    let path = volume.scratch.join("settings/secfs/vault.volume");
    for bytes in variants(&fs::read_to_string(&path).unwrap()) {
        fs::write(&path, bytes).unwrap();
        run(&mut typed(&volume, "status vault")).succeeds().prints("vault, not mounted");
    }
}
