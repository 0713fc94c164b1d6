//! `secfs demo`: a tour that runs the real commands and checks what it claims.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rand::Rng;
use tempfile::TempDir;

use crate::base::text;
use crate::cli::exit::Exit;
use crate::cli::terminal::output::{self, line};
use crate::cli::terminal::{ProgressMeter, page};
use crate::mount::syscalls;
use crate::volume::{Context, Error, Result, table};

const NODES: &str = "node1 node2 node3 node4 node5 node6";
const LETTER: &str = "The treasure lies under the old oak, ten paces north of the well.\n";
const PHOTO_BYTES: usize = 8 << 20;

struct Demo {
    folder: TempDir,
    files: Vec<(&'static str, Vec<u8>)>,
    progress: ProgressMeter,
}

pub fn run() -> Result<()> {
    syscalls::check_support()?;
    let mut photo = vec![0; PHOTO_BYTES];
    rand::rng().fill_bytes(&mut photo);
    let demo = Demo {
        folder: TempDir::with_prefix("secfs-demo-").to("make a temporary folder")?,
        files: vec![("letter.txt", LETTER.repeat(200).into()), ("photo.raw", photo)],
        progress: ProgressMeter::new(""),
    };
    demo.tour()?;
    drop(demo);
    line(
        "\nThe temporary folder is gone. `secfs init --help` tells how to make a volume of your own.",
    )
}

fn fit(text: &str) -> String {
    let words = text.trim_start();
    match text.chars().count() > page::columns() {
        true => page::paragraph(words, text.len() - words.len()),
        false => text.into(),
    }
}

impl Demo {
    fn tour(&self) -> Result<()> {
        self.step("1. Make a volume of six nodes, and mount it.")?;
        line("In real use each node is on a disk or at a provider of its own.")?;
        fs::create_dir(self.path("vault")).to("make the mount point")?;
        self.secfs(&format!("init {NODES}"), Exit::DONE)?;
        self.mount()?;

        self.step("2. Copy files in.")?;
        for (name, contents) in &self.files {
            fs::write(self.path("vault").join(name), contents).to("write to the mount")?;
            line(format_args!("vault/{name}, {}", text::size(contents.len() as u64)))?;
        }
        line(format_args!("The letter says: {}", LETTER.trim_end()))?;
        self.secfs("unmount vault", Exit::DONE)?;

        self.step("3. Look at what one node holds.")?;
        self.show_share()?;

        self.step("4. Lose two nodes, and read everything back.")?;
        self.remove(["node2", "node5"])?;
        self.mount()?;
        self.compare()?;
        self.secfs("status vault", Exit::DEGRADED)?;

        self.step("5. Rebuild the lost nodes.")?;
        self.secfs("repair --onto node2 --onto node5 vault", Exit::DONE)?;
        self.secfs("unmount vault", Exit::DONE)?;

        self.step("6. Lose two others, so that the rebuilt nodes have to do the work.")?;
        self.remove(["node1", "node3"])?;
        self.mount()?;
        self.compare()?;
        self.secfs("unmount vault", Exit::DONE)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn step(&self, title: &str) -> Result<()> {
        if self.progress.is_interrupted() {
            return Err(Error::new("interrupted"));
        }
        line(format_args!("\n{title}"))
    }

    fn command(&self, words: &str) -> Command {
        let mut command = Command::new("/proc/self/exe");
        // In a group of its own it finishes in spite of Ctrl-C, and we clean up after it.
        command.arg0("secfs").args(words.split(' ')).process_group(0);
        // Lines are broken here, once their paths are shorter.
        command.env("COLUMNS", "1000");
        command.current_dir(&self.folder).stdin(Stdio::null());
        command
    }

    fn secfs(&self, words: &str, expected: Exit) -> Result<()> {
        self.show_and_run(words, &mut self.command(words), expected)
    }

    fn mount(&self) -> Result<()> {
        let words = format!("mount {NODES} vault");
        self.show_and_run(&words, self.command(&words).args(["--log-file", "log"]), Exit::DONE)
    }

    /// Warnings are shown only on failure: those about nodes on one device are beside the point.
    fn show_and_run(&self, words: &str, command: &mut Command, expected: Exit) -> Result<()> {
        line(format_args!("$ secfs {words}"))?;
        let ran = command.output().to("run secfs")?;
        let folder =
            format!("{}/", text::path(&self.folder.path().canonicalize().unwrap_or_default()));
        // Paths are shown without the folder, so the column that holds them gets narrower.
        let wide_heading = format!("NODE{}", " ".repeat(folder.chars().count()));
        String::from_utf8_lossy(&ran.stdout)
            .replace(&folder, "")
            .replace(&wide_heading, "NODE")
            .lines()
            .map(fit)
            .try_for_each(line)?;
        if ran.status.code() == Some(expected.0.into()) {
            return Ok(());
        }
        output::note(String::from_utf8_lossy(&ran.stderr).trim_end());
        Err(Error::new(format!("`secfs {words}` ended with {}", ran.status)))
    }

    fn show_share(&self) -> Result<()> {
        let mut stored = Vec::new();
        read_tree(self.folder.path(), &mut stored).to("read the nodes")?;
        stored.retain(|(path, _)| *path != self.path("log"));
        let on_first = stored.iter().filter(|(path, _)| path.starts_with(self.path("node1")));
        let (path, bytes) =
            on_first.max_by_key(|(_, bytes)| bytes.len()).ok_or("it is empty").to("read node1")?;
        let path = path.strip_prefix(&self.folder).unwrap_or(path);
        line(format_args!("From the middle of {}:", text::path(path)))?;
        for row in bytes[bytes.len() / 2..].chunks(16).take(4) {
            let digits: String = row.iter().map(|byte| format!("{byte:02x} ")).collect();
            let letter = |&byte: &u8| if byte.is_ascii_graphic() { byte as char } else { '.' };
            line(format_args!("  {digits} {}", row.iter().map(letter).collect::<String>()))?;
        }
        for word in ["treasure", "letter.txt"] {
            let holds =
                |bytes: &[u8]| bytes.windows(word.len()).any(|part| part == word.as_bytes());
            if stored.iter().any(|(_, bytes)| holds(bytes)) {
                return Err(Error::new(format!("a node holds \"{word}\". Please report this bug")));
            }
            line(format_args!("Searched all six nodes for \"{word}\": not there."))?;
        }
        Ok(())
    }

    fn remove(&self, nodes: [&str; 2]) -> Result<()> {
        line(format_args!("$ rm -r {}", nodes.join(" ")))?;
        nodes.iter().try_for_each(|node| fs::remove_dir_all(self.path(node)).to("remove a node"))
    }

    fn compare(&self) -> Result<()> {
        for (name, contents) in &self.files {
            if fs::read(self.path("vault").join(name)).to("read from the mount")? != *contents {
                return Err(Error::new(format!("{name} has changed. Please report this bug")));
            }
            line(format_args!("vault/{name} is the same, byte for byte."))?;
        }
        Ok(())
    }
}

impl Drop for Demo {
    fn drop(&mut self) {
        let point = self.path("vault").canonicalize().unwrap_or_else(|_| self.path("vault"));
        if matches!(table::secfs_at(&point), Ok(Some(_))) {
            let _ = self.command("unmount --force vault").output();
        }
    }
}

fn read_tree(directory: &Path, files: &mut Vec<(PathBuf, Vec<u8>)>) -> std::io::Result<()> {
    for entry in fs::read_dir(directory)? {
        let path = entry?.path();
        if path.is_dir() {
            read_tree(&path, files)?;
        } else {
            files.push((path.clone(), fs::read(path)?));
        }
    }
    Ok(())
}
