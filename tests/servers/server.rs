//! Real servers on loopback: moto, MinIO, Garage and sshd. Dropping one ends it.

use std::fs::{self, File};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::unix::fs::chown;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::atomic::{AtomicU32, Ordering};

use crate::common::{Run, command, require_root, run, wait_until};

/// Made up, and in the form that Garage insists on.
pub const KEY_ID: &str = "GK0123456789abcdef01234567";
pub const SECRET: &str = "5ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2";
/// The account `storage`, which only our sshd knows.
const STORAGE: u32 = 65533;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Program {
    /// It checks no key, and forgets everything when it ends.
    Moto,
    Minio,
    Garage,
    Sshd,
}

pub struct Server {
    pub program: Program,
    pub port: u16,
    pub folder: PathBuf,
    buckets: Vec<String>,
    child: Option<Child>,
}

/// Below those that the system hands out, so that it is still free when a server starts again.
pub fn free_port() -> u16 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let next =
        || 20_000 + (std::process::id() * 97 + NEXT.fetch_add(1, Ordering::Relaxed)) % 12_000;
    let is_free = |port: &u16| TcpListener::bind((Ipv4Addr::LOCALHOST, *port)).is_ok();
    std::iter::repeat_with(|| next() as u16).find(is_free).unwrap()
}

fn make_key(path: &Path) {
    run(command("ssh-keygen").args(["-q", "-t", "ed25519", "-N", "", "-f"]).arg(path)).succeeds();
}

impl Server {
    /// Keeps all that it has in `folder`.
    pub fn start(program: Program, folder: PathBuf) -> Self {
        let mut server = Self { program, port: free_port(), folder, buckets: vec![], child: None };
        match program {
            Program::Sshd => server.prepare_sshd(),
            Program::Garage => server.prepare_garage(),
            Program::Moto | Program::Minio => {}
        }
        server.restart();
        if program == Program::Garage {
            let node = server.garage("node id --quiet").succeeds().stdout;
            server.garage(&format!("layout assign -z here -c 10G {}", &node[..16])).succeeds();
            server.garage("layout apply --version 1").succeeds();
            server.garage(&format!("key import --yes {KEY_ID} {SECRET}")).succeeds();
        }
        server
    }

    /// Without root, sshd needs no account or folder of its own on the machine.
    fn prepare_sshd(&self) {
        require_root();
        let found = run(command("sh").args(["-c", "command -v sshd"])).succeeds().stdout;
        fs::copy(found.trim(), self.folder.join("sshd")).unwrap();
        fs::create_dir(self.folder.join("storage")).unwrap();
        fs::write(
            self.folder.join("passwd"),
            format!("storage:*:{STORAGE}:{STORAGE}::/:/bin/sh\n"),
        )
        .unwrap();
        make_key(&self.folder.join("host"));
        make_key(&self.folder.join("user"));
        for owned in ["host", "storage"] {
            chown(self.folder.join(owned), Some(STORAGE), None).unwrap();
        }
    }

    fn prepare_garage(&self) {
        let (folder, port, rpc) = (self.folder.display(), self.port, free_port());
        let settings = format!(
            "metadata_dir = '{folder}/meta'\ndata_dir = '{folder}/data'\ndb_engine = 'sqlite'\n\
             replication_factor = 1\ncompression_level = 'none'\nrpc_secret = '{SECRET}'\n\
             rpc_bind_addr = '127.0.0.1:{rpc}'\nrpc_public_addr = '127.0.0.1:{rpc}'\n\
             [s3_api]\ns3_region = 'us-east-1'\napi_bind_addr = '127.0.0.1:{port}'\n"
        );
        fs::write(self.folder.join("garage.toml"), settings).unwrap();
    }

    fn garage(&self, words: &str) -> Run {
        run(command("garage")
            .args(["-c", "garage.toml"])
            .args(words.split(' '))
            .current_dir(&self.folder))
    }

    fn command(&self) -> Command {
        let (folder, port) = (self.folder.display(), self.port);
        let words = match self.program {
            Program::Moto => {
                let mut python = command("python3");
                python.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/s3-server.py"));
                python.arg(port.to_string());
                return python;
            }
            Program::Minio => format!(
                "env MINIO_UPDATE=off MINIO_BROWSER=off MINIO_ROOT_USER={KEY_ID} \
                 MINIO_ROOT_PASSWORD={SECRET} minio server --quiet --certs-dir certs \
                 --address 127.0.0.1:{port} data"
            ),
            Program::Garage => "garage -c garage.toml server".into(),
            // Logins leave its process group, so a process namespace is what makes them die with it.
            Program::Sshd => format!(
                "unshare --pid --fork --kill-child sh -c $0&wait -- setpriv --reuid {STORAGE} \
                 --regid {STORAGE} --clear-groups env LD_PRELOAD=libnss_wrapper.so \
                 NSS_WRAPPER_PASSWD={folder}/passwd NSS_WRAPPER_GROUP=/etc/group {folder}/sshd -D -e -f /dev/null -h {folder}/host \
                 -oListenAddress=127.0.0.1:{port} -oAuthorizedKeysFile={folder}/user.pub \
                 -oStrictModes=no -oPidFile=none"
            ),
        };
        let mut words = words.split(' ').map(|word| word.replace("$0&wait", "\"$@\" & wait"));
        let mut command = command(words.next().unwrap());
        command.args(words);
        if self.program == Program::Sshd {
            command.arg("-oSubsystem=sftp internal-sftp");
        }
        command
    }

    pub fn restart(&mut self) {
        self.kill();
        let log = File::options().append(true).create(true).open(self.folder.join("log")).unwrap();
        let mut command = self.command();
        command.current_dir(&self.folder).stdout(log.try_clone().unwrap()).stderr(log);
        let child = self.child.insert(command.spawn().expect("scripts/test.sh installs it"));
        wait_until("the server listens", || {
            let log = || fs::read_to_string(self.folder.join("log")).unwrap();
            assert!(child.try_wait().unwrap().is_none(), "the server has ended:\n{}", log());
            TcpStream::connect((Ipv4Addr::LOCALHOST, self.port)).is_ok()
        });
        if self.program == Program::Moto {
            for bucket in std::mem::take(&mut self.buckets) {
                self.make_bucket(&bucket);
            }
        }
    }

    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    pub fn make_bucket(&mut self, bucket: &str) {
        if self.program == Program::Garage {
            self.garage(&format!("bucket create {bucket}")).succeeds();
            self.garage(&format!("bucket allow --read --write {bucket} --key {KEY_ID}")).succeeds();
        } else {
            // MinIO listens a moment before it is ready.
            wait_until("the bucket is made", || self.put(bucket, "").code == Some(0));
        }
        self.buckets.push(bucket.into());
    }

    /// Stores `body` under `path`, in which curl expands ranges such as `[1-9]`.
    pub fn put(&self, path: &str, body: &str) -> Run {
        run(command("curl")
            .args(["--silent", "--show-error", "--fail", "--noproxy", "*", "--path-as-is"])
            .args(["--aws-sigv4", "aws:amz:us-east-1:s3", "--user", &format!("{KEY_ID}:{SECRET}")])
            .args(["-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD", "-H", "Content-Type: text/xml"])
            .args(["-X", "PUT", "--data", body, &format!("http://127.0.0.1:{}/{path}", self.port)]))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}
