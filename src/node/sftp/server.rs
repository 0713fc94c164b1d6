//! The two programs that give us a server for SFTP, and what their complaints mean.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::process::Command;

use crate::base::text;
use crate::node::remote::retry::{Failure, Retryability};
use crate::node::remote::url;

/// A daemon can answer no question, and must notice a server that has gone.
const SSH_OPTIONS: [&str; 10] = [
    "-oBatchMode=yes",
    "-oConnectTimeout=20",
    "-oServerAliveInterval=15",
    "-oServerAliveCountMax=4",
    "-oClearAllForwardings=yes",
    "-oForwardAgent=no",
    "-oForwardX11=no",
    "-oPermitLocalCommand=no",
    "-oRemoteCommand=none",
    "-oRequestTTY=no",
];
/// No cached listing may hide another writer's fence, and no cache may acknowledge a file before it
/// is uploaded. We read ahead ourselves, need no times, and want each file sent in one request.
const RCLONE_OPTIONS: [&str; 11] = [
    "--stdio",
    "--dir-cache-time=0",
    "--poll-interval=0",
    "--vfs-cache-mode=off",
    "--vfs-read-chunk-size=256K",
    "--vfs-read-wait=0",
    "--buffer-size=0",
    "--no-modtime",
    "--use-server-modtime",
    "--streaming-upload-cutoff=20M",
    "--quiet",
];

pub struct Server {
    program: Program,
    /// The node's directory, as the server wants it.
    pub root: String,
}

enum Program {
    Ssh { user: Option<String>, host: String, port: Option<u16> },
    Rclone { remote: String, path: String, config: Option<PathBuf> },
}

impl Server {
    /// Takes the text after `sftp://`.
    pub fn over_ssh(rest: &str) -> Result<Self, String> {
        if url::has_password(rest) {
            return Err("a URL must not hold a password, since others can see it. Give the \
                        server your key with `ssh-copy-id`, and leave the password out"
                .into());
        }
        let (authority, path) = rest.split_once('/').ok_or(
            "it names no path. Write sftp://HOST/PATH, or sftp://HOST/~/PATH in your home",
        )?;
        let (user, address) = match authority.rsplit_once('@') {
            Some((user, address)) => (Some(url::decode(user)?), address),
            None => (None, authority),
        };
        if user.as_ref().is_some_and(|user| !url::is_plain(user, "-._@+")) {
            return Err("its user is no plain name. Give it as User in ~/.ssh/config".into());
        }
        let (host, port) = match address.rsplit_once(':').filter(|_| !address.ends_with(']')) {
            Some((host, port)) => {
                let bad = "its port is no number. Write sftp://HOST/PATH or sftp://HOST:PORT/PATH";
                (host, Some(port.parse().map_err(|_| bad)?))
            }
            None => (address, None),
        };
        let host = host.strip_prefix('[').and_then(|it| it.strip_suffix(']')).unwrap_or(host);
        if !url::is_plain(host, "-._:") {
            return Err("it names no host. Write sftp://[USER@]HOST[:PORT]/PATH".into());
        }
        let path = url::decode(path.trim_end_matches('/'))?;
        let root = match path.strip_prefix('~').filter(|it| it.is_empty() || it.starts_with('/')) {
            Some(in_home) => format!(".{in_home}"),
            None => format!("/{}", path.trim_start_matches('/')),
        };
        Ok(Self { program: Program::Ssh { user, host: host.into(), port }, root })
    }

    /// Takes the text after `rclone:`.
    pub fn of_rclone(rest: &str) -> Result<Self, String> {
        let (remote, path) =
            rest.split_once(':').ok_or("it lacks a colon. Write rclone:REMOTE:PATH")?;
        if !url::is_plain(remote, "-._ +@") {
            return Err("it names no plain remote. Settings and passwords must not be in a URL, \
                        since others can see it. Make a remote with `rclone config`"
                .into());
        }
        // The program runs in another directory than the user's.
        let config = std::env::var_os("RCLONE_CONFIG").and_then(|it| std::path::absolute(it).ok());
        let program = Program::Rclone { remote: remote.into(), path: path.into(), config };
        Ok(Self { program, root: "/".into() })
    }

    /// rclone cannot sync, but has stored a file at its provider when that is closed. Each of its
    /// answers may cost a request there.
    pub fn is_rclone(&self) -> bool {
        matches!(self.program, Program::Rclone { .. })
    }

    pub fn provider(&self) -> String {
        match &self.program {
            Program::Ssh { host, port: None | Some(22), .. } => host.clone(),
            Program::Ssh { host, port: Some(port), .. } => format!("{host}:{port}"),
            Program::Rclone { remote, .. } => format!("the remote {remote}"),
        }
    }

    /// A path that starts with the server, and tells whether two nodes lie inside each other.
    pub fn place(&self) -> PathBuf {
        match &self.program {
            Program::Ssh { user, .. } => match self.root.strip_prefix('.') {
                Some(in_home) => {
                    let user = user.as_deref().unwrap_or_default();
                    format!("sftp:{}/~{user}{in_home}", self.provider())
                }
                None => format!("sftp:{}{}", self.provider(), self.root),
            },
            Program::Rclone { remote, path, .. } => format!("rclone:{remote}/{path}"),
        }
        .into()
    }

    pub fn command(&self) -> Command {
        match &self.program {
            Program::Ssh { user, host, port } => {
                let mut command = Command::new("ssh");
                command.args(SSH_OPTIONS);
                if let Some(user) = user {
                    command.args(["-l", user]);
                }
                if let Some(port) = port {
                    command.args(["-p", &port.to_string()]);
                }
                command.args(["-s", "--", host, "sftp"]);
                command
            }
            Program::Rclone { remote, path, config } => {
                let mut command = Command::new("rclone");
                command.args(["serve", "sftp", "--ask-password=false"]).args(RCLONE_OPTIONS);
                command.arg(format!("{remote}:{path}"));
                if let Some(config) = config {
                    command.env("RCLONE_CONFIG", config);
                }
                command
            }
        }
    }

    pub fn not_installed(&self) -> Failure {
        let (program, package) =
            if self.is_rclone() { ("rclone", "rclone") } else { ("ssh", "openssh-client") };
        let message = format!("`{program}` is not on the PATH. Install the package {package}");
        Failure::new(Retryability::Final, message)
    }

    /// Why the program gave us no session, from what it wrote to its standard error.
    pub fn diagnose(&self, complaints: &str) -> Failure {
        let last = complaints.lines().map(str::trim).rfind(|line| !line.is_empty());
        let last = quote(last.unwrap_or("it does not speak SFTP, or a login script prints text"));
        let says = |words| complaints.contains(words);
        let refused = |message| Failure::of_kind(ErrorKind::PermissionDenied, message);
        let (user, host, port) = match &self.program {
            Program::Ssh { user, host, port } => (user, host, port),
            Program::Rclone { remote, .. } if says("didn't find section") => {
                let message = format!("rclone has no remote {remote}. `rclone config` makes one");
                return Failure::new(Retryability::Final, message);
            }
            Program::Rclone { remote, .. } => {
                let message = format!("rclone has ended ({last}). Try `rclone lsd {remote}:`");
                return Failure::new(Retryability::Unreachable, message);
            }
        };
        let user = user.as_ref().map(|user| format!("{user}@")).unwrap_or_default();
        let port = port.map(|port| format!("-p {port} ")).unwrap_or_default();
        let login = format!("`ssh {port}{user}{host}`");
        if says("IDENTIFICATION HAS CHANGED") {
            refused(format!(
                "the host key of {host} has changed, so it may be an impostor. Run {login} to see \
                 what to do"
            ))
        } else if says("Host key verification failed") {
            refused(format!(
                "the host key of {host} is not known. Run {login} once as this user, and check the \
                 key's fingerprint"
            ))
        } else if says("Permission denied (") || says("Too many authentication failures") {
            refused(format!(
                "{host} accepts none of your keys, and secfs cannot ask for a password. Use \
                 `ssh-copy-id` or `ssh-add`, until {login} asks nothing"
            ))
        } else {
            Failure::new(
                Retryability::Unreachable,
                format!("cannot reach {host} ({last}). Try {login}"),
            )
        }
    }
}

/// A server's words as one short line. What follows a `?` or `=` in a word may be a credential.
pub fn quote(words: &str) -> String {
    let is_cut = |word: &&str| word.contains(['?', '=']) || word.contains("://");
    let kept = words.split_whitespace().map(|word| if is_cut(&word) { "..." } else { word });
    let line: String = kept.collect::<Vec<_>>().join(" ").chars().take(200).collect();
    text::escape(line.trim_end_matches('.').as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_becomes_the_arguments_of_ssh_and_a_path() {
        for (rest, arguments, root) in [
            ("h/a%20b/", "-s -- h sftp", "/a b"),
            ("me@h:2222/~/a", "-l me -p 2222 -s -- h sftp", "./a"),
            ("[::1]/~a", "-s -- ::1 sftp", "/~a"),
            ("h:22/a@b", "-p 22 -s -- h sftp", "/a@b"),
        ] {
            let server = Server::over_ssh(rest).unwrap();
            let command = server.command();
            let words = command.get_args().skip(SSH_OPTIONS.len()).map(|it| it.to_str().unwrap());
            assert_eq!(words.collect::<Vec<_>>().join(" "), arguments);
            assert_eq!(server.root, root);
        }
    }

    #[test]
    fn a_complaint_is_quoted_without_what_may_be_a_credential() {
        assert_eq!(quote("Get \"https://h/a?token=x\":\n\x1b denied."), "Get ... \\x1b denied");
    }
}
