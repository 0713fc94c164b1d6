//! The programs behind cloud mounts. The table of mounts does not show their settings, so these
//! are read from the process, which works for the user's own and, for root, for all.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};

use crate::volume::Location;

/// What a client does with a share besides sending it.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Habits {
    /// `close` returns before the upload.
    pub uploads_late: bool,
    /// The local folder that shares pass through.
    pub cache: Option<PathBuf>,
    /// It is an rclone mount whose settings cannot be seen, so it may do both.
    pub unchecked: bool,
}

impl Habits {
    /// Those of a mount of type `file_system`, for which `client` was found.
    pub fn of(client: Option<&CloudClient>, file_system: &str) -> Self {
        match client {
            Some(client) => client.habits(),
            // `rclone rcd` is told of its mounts over a socket, and a container hides its processes.
            None => Self { unchecked: file_system == "fuse.rclone", ..Self::default() },
        }
    }
}

#[derive(Clone, Copy)]
enum CloudProgram {
    Rclone,
    S3fs,
}

pub struct CloudClient {
    program: CloudProgram,
    arguments: Vec<String>,
    /// That of another user's process cannot be read.
    environment: Option<Vec<String>>,
}

impl CloudClient {
    pub fn running() -> Vec<Self> {
        let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
        processes.filter_map(|process| Self::read(&process.path())).collect()
    }

    fn read(process: &Path) -> Option<Self> {
        let name = fs::read_to_string(process.join("comm")).ok()?;
        let program = match name.trim_end() {
            "rclone" | "rclonefs" | "mount.rclone" => CloudProgram::Rclone,
            "s3fs" => CloudProgram::S3fs,
            _ => return None,
        };
        let words = |file| {
            let bytes = fs::read(process.join(file)).ok()?;
            Some(String::from_utf8_lossy(&bytes).split('\0').map(str::to_owned).collect())
        };
        Some(Self { program, arguments: words("cmdline")?, environment: words("environ") })
    }

    pub fn serves(&self, point: &Path) -> bool {
        // Only a path that ends like the mount point is looked up, since a look-up may hang.
        let name = point.file_name().and_then(OsStr::to_str).unwrap_or_default();
        let candidates = self.arguments.iter().skip(1).filter(|it| Path::new(it).ends_with(name));
        candidates
            .filter_map(|it| Location::find(&self.absolute(it)).ok())
            .any(|it| it.real() == point)
    }

    fn habits(&self) -> Habits {
        match self.program {
            CloudProgram::Rclone => {
                let mode = self.rclone_setting("vfs-cache-mode").map(str::to_ascii_lowercase);
                let uploads_late = matches!(mode.as_deref(), Some("writes" | "full"));
                let cache = uploads_late.then(|| self.rclone_cache());
                let unchecked = mode.is_none() && self.environment.is_none();
                Habits { uploads_late, cache, unchecked }
            }
            // Without a cache it still spools every open file.
            CloudProgram::S3fs => {
                let folder = self.option("use_cache").or(self.option("tmpdir")).unwrap_or("/tmp");
                Habits { cache: Some(self.absolute(folder)), ..Habits::default() }
            }
        }
    }

    fn rclone_cache(&self) -> PathBuf {
        let chosen = self.rclone_setting("cache-dir").or(self.variable("XDG_CACHE_HOME"));
        let usual = || Path::new(self.variable("HOME").unwrap_or("/root")).join(".cache/rclone");
        chosen.map_or_else(usual, |folder| self.absolute(folder))
    }

    /// rclone takes a setting as a flag, as an option of mount(8) or from the environment.
    fn rclone_setting(&self, name: &str) -> Option<&str> {
        let flag = format!("--{name}");
        let underscored = name.replace('-', "_");
        let pair = self.arguments.windows(2).rfind(|pair| pair[0] == flag);
        pair.map(|pair| pair[1].as_str())
            .or_else(|| [&flag, name, &underscored].into_iter().find_map(|it| self.option(it)))
            .or_else(|| self.variable(&format!("RCLONE_{}", underscored.to_ascii_uppercase())))
    }

    /// The value of the last `name=`, alone or in a list after `-o`.
    fn option(&self, name: &str) -> Option<&str> {
        let lists = self.arguments.iter().map(|word| word.strip_prefix("-o").unwrap_or(word));
        lists.flat_map(|list| list.split(',')).rev().find_map(|option| value(option, name))
    }

    fn variable(&self, name: &str) -> Option<&str> {
        self.environment.iter().flatten().find_map(|variable| value(variable, name))
    }

    /// A daemon has left the directory that it was started in, but its environment still names it.
    fn absolute(&self, path: &str) -> PathBuf {
        Path::new(self.variable("PWD").unwrap_or("/")).join(path)
    }
}

fn value<'a>(assignment: &'a str, name: &str) -> Option<&'a str> {
    assignment.strip_prefix(name)?.strip_prefix('=').filter(|value| !value.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn client(program: CloudProgram, arguments: &str, environment: &str) -> CloudClient {
        let words = |text: &str| text.split(' ').map(str::to_owned).collect();
        CloudClient { program, arguments: words(arguments), environment: Some(words(environment)) }
    }

    #[test]
    fn a_write_cache_is_found_however_it_was_asked_for() {
        for (arguments, environment, cache) in [
            ("--vfs-cache-mode writes", "HOME=/h", Some("/h/.cache/rclone")),
            ("--vfs-cache-mode=full --cache-dir c", "PWD=/w", Some("/w/c")),
            ("-o rw,vfs_cache_mode=writes,cache_dir=/c", "", Some("/c")),
            ("", "RCLONE_VFS_CACHE_MODE=Writes XDG_CACHE_HOME=/x", Some("/x")),
            ("--vfs-cache-mode off", "RCLONE_VFS_CACHE_MODE=writes", None),
            ("--vfs-cache-mode minimal --cache-dir /c", "", None),
        ] {
            let expected = Habits {
                uploads_late: cache.is_some(),
                cache: cache.map(Into::into),
                unchecked: false,
            };
            assert_eq!(client(CloudProgram::Rclone, arguments, environment).habits(), expected);
        }
    }

    #[test]
    fn an_environment_that_cannot_be_read_may_hide_a_write_cache() {
        for (arguments, unchecked) in [("mount", true), ("mount --vfs-cache-mode off", false)] {
            let client =
                CloudClient { environment: None, ..client(CloudProgram::Rclone, arguments, "") };
            assert_eq!(client.habits().unchecked, unchecked);
        }
    }

    #[test]
    fn s3fs_always_has_a_local_folder() {
        for (arguments, cache) in
            [("", "/tmp"), ("-o use_cache=,tmpdir=/t", "/t"), ("-ouse_cache=/c -o tmpdir=/t", "/c")]
        {
            let expected = Habits { cache: Some(cache.into()), ..Habits::default() };
            assert_eq!(client(CloudProgram::S3fs, arguments, "").habits(), expected);
        }
    }

    #[test]
    fn a_client_serves_the_mount_point_that_it_names() {
        let client = client(CloudProgram::Rclone, "rclone mount remote: cloud/", "PWD=/nowhere");
        assert!(client.serves(Path::new("/nowhere/cloud")));
        assert!(!client.serves(Path::new("/elsewhere/cloud")));
    }
}
