//! New nodes whose path looks like a typo, or like that of a disk that is not mounted.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use crate::base::text;
use crate::volume::system::Mount;

/// `new` have not been made yet. `present` are the nodes that they join.
pub(super) fn warnings(new: &[PathBuf], present: &[PathBuf]) -> Vec<String> {
    let mut warnings: Vec<String> =
        new.iter().filter_map(|path| odd_name(path).or_else(|| missing_parent(path))).collect();
    warnings.extend(new.iter().filter_map(|path| stray_space(path)));
    if new.iter().chain(present).any(|path| is_on_root(path) == Some(false)) {
        for path in new.iter().filter(|path| is_on_root(path) == Some(true)) {
            warnings.push(format!(
                "{} lies on the root file system, and other nodes do not. Check that the path is \
                 right and its disk is mounted: a disk that is mounted there later hides the node",
                text::path(path)
            ));
        }
    }
    warnings
}

/// For a path that was given relative, and that a shell or another program would read otherwise.
fn odd_name(path: &Path) -> Option<String> {
    let here = std::env::current_dir().ok()?;
    let relative = path.strip_prefix(&here).ok().filter(|_| !path.exists())?;
    let first = relative.iter().next()?.to_string_lossy();
    let word = text::path(relative);
    let advice = match first.split_once(':') {
        _ if first.starts_with('~') => "Your shell did not expand the `~`: write $HOME".into(),
        Some(("", _)) | None => return None,
        Some(_) => format!(
            "For a remote of rclone, write rclone:{word}. For a server, write sftp://HOST/PATH or \
             s3://BUCKET/PREFIX"
        ),
    };
    Some(format!("{word} becomes a local directory in {}. {advice}", text::path(&here)))
}

fn stray_space(path: &Path) -> Option<String> {
    let name = path.file_name()?.to_str()?;
    (name != name.trim()).then(|| {
        format!(
            "the name of the new node {} starts or ends with a space. Check that it is meant to",
            text::quote_path(path)
        )
    })
}

fn missing_parent(path: &Path) -> Option<String> {
    let parent = path.parent()?;
    let is_missing = parent.metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound);
    is_missing.then(|| {
        format!(
            "{}, the parent of the new node {}, does not exist and will be made. Check that the \
             path is right and its disk is mounted",
            text::path(parent),
            text::path(path)
        )
    })
}

fn is_on_root(path: &Path) -> Option<bool> {
    Mount::under(path).map(|mount| mount.point == Path::new("/"))
}
