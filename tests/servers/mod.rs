//! Providers for tests and benchmarks: a server on loopback, a relay before it, and a node's URL.
//!
//! A suite includes it with `#[path = "../servers/mod.rs"] mod servers;`, beside `common`.

// Each suite is a crate of its own, and uses only some of this.
#![allow(dead_code, unused_imports)]

mod relay;
mod server;

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::Write;
use std::net::{Ipv4Addr, TcpListener};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc;

pub use relay::{Link, Mode, Relay};
use rustix::thread::UnshareFlags;
pub use server::{KEY_ID, Program, SECRET, Server, free_port};

use crate::common::{Scratch, Volume, command, run};

/// How a node is reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    S3(Program),
    Rclone(Program),
    Sftp,
    Disk,
}

pub struct Provider {
    /// The node's URL or path.
    pub node: PathBuf,
    /// Of the cloud's servers. A disk has neither.
    server: Option<usize>,
    relay: Option<Relay>,
}

/// Some providers, and the settings of a user who has an account with each. The profile, the
/// bucket, the remote and the host of the provider at index 0 are all called `node0`.
pub struct Cloud {
    pub providers: Vec<Provider>,
    servers: Vec<Server>,
    /// The servers that the providers after the first share.
    shared: Vec<usize>,
    pub home: Scratch,
}

fn append(path: &Path, text: &str) {
    let mut file = File::options().append(true).create(true).open(path).unwrap();
    file.write_all(text.as_bytes()).unwrap();
}

impl Cloud {
    /// Providers with the same program share one server.
    pub fn new(kinds: &[Kind]) -> Self {
        Self::in_folder(Scratch::new(), kinds)
    }

    pub fn in_folder(home: Scratch, kinds: &[Kind]) -> Self {
        // ssh reads no variable for the place of its settings.
        let ssh = home.directory("bin").join("ssh");
        let real = run(command("sh").args(["-c", "command -v ssh"])).succeeds().stdout;
        let script = format!("#!/bin/sh\nexec {} -F {}/ssh \"$@\"\n", real.trim(), home.display());
        fs::write(&ssh, script).unwrap();
        fs::set_permissions(&ssh, fs::Permissions::from_mode(0o755)).unwrap();
        let mut cloud =
            Self { providers: Vec::new(), servers: Vec::new(), shared: Vec::new(), home };
        for kind in kinds {
            cloud.add(*kind);
        }
        cloud
    }

    /// Gives the next provider a server of its own, which can be killed alone.
    pub fn add_apart(&mut self, kind: Kind) -> PathBuf {
        let shared = std::mem::take(&mut self.shared);
        let node = self.add(kind);
        self.shared = shared;
        node
    }

    pub fn add(&mut self, kind: Kind) -> PathBuf {
        let name = format!("node{}", self.providers.len());
        let program = match kind {
            Kind::S3(program) | Kind::Rclone(program) => program,
            Kind::Sftp => Program::Sshd,
            Kind::Disk => {
                let node = self.home.join(name);
                self.providers.push(Provider { node: node.clone(), server: None, relay: None });
                return node;
            }
        };
        let index = self.server_of(program);
        let relay = Relay::to(self.servers[index].port);
        let node = PathBuf::from(match program {
            Program::Sshd => self.open_login(index, &name, relay.port, kind),
            _ => self.open_account(index, &name, relay.port, kind),
        });
        self.providers.push(Provider {
            node: node.clone(),
            server: Some(index),
            relay: Some(relay),
        });
        node
    }

    fn server_of(&mut self, program: Program) -> usize {
        if let Some(index) = self.shared.iter().find(|it| self.servers[**it].program == program) {
            return *index;
        }
        let index = self.servers.len();
        self.servers.push(Server::start(program, self.home.directory(format!("server{index}"))));
        self.shared.push(index);
        index
    }

    fn open_account(&mut self, server: usize, name: &str, port: u16, kind: Kind) -> String {
        self.servers[server].make_bucket(name);
        let endpoint = format!("http://127.0.0.1:{port}");
        append(
            &self.home.join("config"),
            &format!("[profile {name}]\nendpoint_url = {endpoint}\n"),
        );
        let keys =
            format!("[{name}]\naws_access_key_id = {KEY_ID}\naws_secret_access_key = {SECRET}\n");
        append(&self.home.join("credentials"), &keys);
        let remote = format!(
            "[{name}]\ntype = s3\nprovider = Other\nendpoint = {endpoint}\nregion = us-east-1\n\
             access_key_id = {KEY_ID}\nsecret_access_key = {SECRET}\nno_check_bucket = true\n"
        );
        append(&self.home.join("rclone.conf"), &remote);
        match kind {
            Kind::S3(_) => format!("s3://{name}/my/vault?profile={name}"),
            _ => format!("rclone:{name}:{name}/my/vault"),
        }
    }

    fn open_login(&self, server: usize, name: &str, port: u16, kind: Kind) -> String {
        let (folder, home) = (self.servers[server].folder.display(), self.home.display());
        let host = format!(
            "Host {name}\nHostName 127.0.0.1\nPort {port}\nHostKeyAlias {name}\nIdentitiesOnly yes\n\
             IdentityFile {folder}/user\nUserKnownHostsFile {home}/known_hosts\n\
             GlobalKnownHostsFile /dev/null\n"
        );
        append(&self.home.join("ssh"), &host);
        let key = fs::read_to_string(format!("{folder}/host.pub")).unwrap();
        append(&self.home.join("known_hosts"), &format!("{name} {key}"));
        let remote = format!(
            "[{name}]\ntype = sftp\nhost = 127.0.0.1\nport = {port}\nuser = storage\n\
             key_file = {folder}/user\nshell_type = none\ndisable_hashcheck = true\n"
        );
        append(&self.home.join("rclone.conf"), &remote);
        match kind {
            Kind::Sftp => format!("sftp://storage@{name}{folder}/storage/{name}/vault"),
            _ => format!("rclone:{name}:{folder}/storage/{name}/vault"),
        }
    }

    pub fn relay(&self, provider: usize) -> &Relay {
        self.providers[provider].relay.as_ref().expect("a disk has no relay")
    }

    pub fn relays(&self) -> impl Iterator<Item = &Relay> {
        self.providers.iter().filter_map(|provider| provider.relay.as_ref())
    }

    pub fn server(&mut self, provider: usize) -> &mut Server {
        &mut self.servers[self.providers[provider].server.expect("a disk has no server")]
    }

    /// Variables that lead a program to these settings, and to none of this machine's.
    pub fn environment(&self) -> Vec<(String, OsString)> {
        let mut path = self.home.join("bin:").into_os_string();
        path.push(std::env::var_os("PATH").unwrap());
        let files = [
            ("AWS_CONFIG_FILE", "config"),
            ("AWS_SHARED_CREDENTIALS_FILE", "credentials"),
            ("RCLONE_CONFIG", "rclone.conf"),
            ("XDG_CONFIG_HOME", "settings"),
        ];
        let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
        let foreign = names.filter(|name| name.starts_with("AWS_") || name == "SSH_AUTH_SOCK");
        let mut variables: Vec<_> = foreign.map(|name| (name, OsString::new())).collect();
        variables.extend(files.map(|(name, file)| (name.into(), self.home.join(file).into())));
        variables.extend([("PATH".into(), path), ("no_proxy".into(), "127.0.0.1".into())]);
        variables.push(("NO_PROXY".into(), "127.0.0.1".into()));
        variables
    }

    /// All nodes as they are, with a mount point of their own.
    pub fn nodes(&self) -> Volume {
        let nodes = self.providers.iter().map(|provider| provider.node.clone()).collect();
        Volume { environment: self.environment(), ..Volume::existing(Scratch::new(), nodes) }
    }

    /// A new volume on all nodes.
    #[track_caller]
    pub fn volume(&self, flags: &str) -> Volume {
        let volume = self.nodes();
        volume.run(&format!("init {flags}")).succeeds();
        volume
    }

    /// Runs `work` as if on another machine: in a network namespace of its own, where no lock of
    /// this one holds and the providers can be reached all the same.
    pub fn elsewhere<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let ports: Vec<u16> = self.relays().map(|relay| relay.port).collect();
        let (sender, listeners) = mpsc::channel();
        std::thread::scope(|scope| {
            let thread = scope.spawn(move || {
                // SAFETY: a new network namespace changes no descriptor that any thread has.
                unsafe { rustix::thread::unshare_unsafe(UnshareFlags::NEWNET) }.unwrap();
                run(command("ip").args(["link", "set", "lo", "up"])).succeeds();
                for port in ports {
                    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).unwrap();
                    sender.send((listener, port)).unwrap();
                }
                drop(sender);
                work()
            });
            let _bridges: Vec<_> = listeners.iter().map(|(it, port)| Relay::on(it, port)).collect();
            thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }
}
