//! Whether `updatedb` would copy the names in a mount to its database, on the system's disk.

use std::ffi::OsStr;
use std::path::Path;

use crate::base::text;
use crate::volume::table;

/// Where plocate and mlocate keep their settings.
const SETTINGS: &str = "/etc/updatedb.conf";
const FILE_SYSTEM: &str = "fuse.secfs";

/// For a mount on `point` that root can enter.
pub fn warning(point: &Path) -> Option<String> {
    let bytes = std::fs::read(SETTINGS).ok()?;
    let settings = String::from_utf8_lossy(&bytes);
    let mounts = table::entries().unwrap_or_default();
    let above = mounts.iter().filter(|mount| point.starts_with(&mount.point));
    let mut file_systems: Vec<&str> = above.map(|mount| mount.file_system.as_str()).collect();
    file_systems.push(FILE_SYSTEM);
    if is_pruned(&settings, point, &file_systems) {
        return None;
    }
    // A variable that is set twice is an error to updatedb.
    let remedy = match value(&settings, "PRUNEFS") {
        Some(_) => format!(r#"sed -i '/^\s*PRUNEFS/s/"/"{FILE_SYSTEM} /' {SETTINGS}"#),
        None => format!(r#"printf '\nPRUNEFS="{FILE_SYSTEM}"\n' >> {SETTINGS}"#),
    };
    Some(format!(
        "updatedb will copy every name in {} to its database, which is not secret. To stop that, \
         run as root: {remedy}",
        text::path(point)
    ))
}

/// `file_systems` are those that lie on the way to `point`.
fn is_pruned(settings: &str, point: &Path, file_systems: &[&str]) -> bool {
    let words = |variable| value(settings, variable).unwrap_or_default().split_whitespace();
    let is_on_the_way = |kind: &str| file_systems.iter().any(|it| it.eq_ignore_ascii_case(kind));
    // updatedb compares paths as text, so one with a slash at its end prunes nothing.
    let is_above = |path: &str| point.ancestors().any(|above| above.as_os_str() == path);
    let is_part = |name: &str| point.iter().any(|part| part == OsStr::new(name));
    words("PRUNEFS").any(is_on_the_way)
        || words("PRUNEPATHS").any(is_above)
        || words("PRUNENAMES").any(is_part)
}

/// What the line `VARIABLE = "VALUE"` gives.
fn value<'a>(settings: &'a str, variable: &str) -> Option<&'a str> {
    settings.lines().find_map(|line| {
        let (name, rest) = line.split_once('=')?;
        let (value, _) = rest.trim_start().strip_prefix('"')?.split_once('"')?;
        (name.trim() == variable).then_some(value)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_is_pruned_by_its_type_its_path_or_a_name() {
        for (settings, pruned) in [
            ("PRUNEFS=\"nfs fuse.secfs\"", true),
            ("\r\n  PRUNEFS = \"FUSE.SECFS\" # ours\r\n", true),
            ("PRUNEFS=\"xfs\"", true),
            ("PRUNEPATHS=\"/tmp /home/me\"", true),
            ("PRUNENAMES=\".git vault\"", true),
            ("", false),
            ("# PRUNEFS=\"fuse.secfs\"", false),
            ("PRUNEFS=\"fuse fuse.sshfs\" # fuse.secfs", false),
            ("PRUNEPATHS=\"/home/m /home/me/ /home/me/vault/inner\"", false),
        ] {
            let found = is_pruned(settings, Path::new("/home/me/vault"), &["xfs", FILE_SYSTEM]);
            assert_eq!(found, pruned, "{settings}");
        }
    }
}
