//! Where a passphrase comes from: a file or a pipe, the terminal, or systemd. Never the command line.

use std::fs::File;
use std::io::{IsTerminal, Read, stdin};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use parking_lot::Mutex;
use zeroize::Zeroizing;

use super::output;
use crate::base::{launcher, text};
use crate::volume::{Context, Error, Passphrase, PassphraseSource, Result};

const MAX_BYTES: usize = 64 << 10;
const TRIES: usize = 3;

/// What the files on the command line held. They are read before the process forks and closes
/// what it has inherited, since one may be a pipe.
static GIVEN: Mutex<Given> =
    Mutex::new(Given { current: None, new: None, last_tried: None, may_ask_systemd: false });

struct Given {
    current: Option<Passphrase>,
    new: Option<Passphrase>,
    last_tried: Option<Passphrase>,
    may_ask_systemd: bool,
}

pub fn read_files(current: Option<&PathBuf>, new: Option<&PathBuf>) -> Result<()> {
    if current.is_some() && current == new {
        return Err(Error::usage("the passphrase and the new one need two files"));
    }
    let mut given = GIVEN.lock();
    given.current = current.map(|path| read_file(path)).transpose()?;
    given.new = new.map(|path| read_file(path)).transpose()?;
    Ok(())
}

/// For a mount, which may be started at boot. `file` is the one after `-o`.
pub fn prepare_to_mount(file: Option<&Path>) -> Result<()> {
    let mut given = GIVEN.lock();
    given.may_ask_systemd = true;
    if given.current.is_none() {
        given.current = file.map(read_file).transpose()?;
    }
    Ok(())
}

/// Wipes what was read.
pub fn forget() {
    let mut given = GIVEN.lock();
    given.current = None;
    given.new = None;
    given.last_tried = None;
}

/// If this process has opened the volume, this is what did it.
pub fn last_tried() -> Option<Passphrase> {
    GIVEN.lock().last_tried.clone()
}

/// What `--new-passphrase-file` held.
pub fn given_new() -> Option<Passphrase> {
    GIVEN.lock().new.clone()
}

/// For a passphrase from a file that its owner could not type if the file were lost.
pub fn warning_on_file() -> Option<String> {
    let given = GIVEN.lock();
    warning_on(given.current.as_ref().filter(|it| it.as_recovery_key().is_none())?)
}

fn warning_on(passphrase: &Passphrase) -> Option<String> {
    Some(format!(
        "the passphrase in the file {}. All of the file counts, so what you would type may not open \
         the volume. Keep that file, or take one plain line with `secfs passphrase change`",
        passphrase.obstacle()?
    ))
}

pub fn is_given() -> bool {
    GIVEN.lock().current.is_some()
}

fn read_file(path: &Path) -> Result<Passphrase> {
    // Standard input is read past its buffer, which could not be wiped.
    let file = match path.as_os_str() == "-" {
        true => stdin().as_fd().try_clone_to_owned().map(File::from),
        false => File::open(path),
    };
    // The path is not quoted here: it may be the passphrase itself, typed in the wrong place.
    let bytes = file.and_then(read_bounded).map_err(|error| {
        Error::new(format!("cannot read the file of the passphrase: {error}. Check its path"))
    })?;
    let name = text::path(path);
    if bytes.len() > MAX_BYTES {
        return Err(Error::new(format!("{name} is too long for a passphrase. Check the path")));
    }
    Passphrase::new(&bytes).ok_or_else(|| {
        Error::new(format!("{name} is empty, and a passphrase must not be. Put one into it"))
    })
}

/// It reads one byte more than is allowed, into a buffer that never moves.
fn read_bounded(source: impl Read) -> std::io::Result<Zeroizing<Vec<u8>>> {
    let mut bytes = Zeroizing::new(Vec::with_capacity(2 * MAX_BYTES));
    source.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// For the passphrase that a volume has. After an interrupted `passphrase` command that may be
/// the new one already.
pub fn source() -> PassphraseSource {
    Box::new(|wrong| {
        let passphrase = next(wrong).map_err(|error| error.message)?;
        GIVEN.lock().last_tried = Some(passphrase.clone());
        Ok(passphrase)
    })
}

/// Why `tried` did not open the volume.
fn refusal(tried: &Passphrase) -> Error {
    let (what, next) = if tried.as_recovery_key().is_some() {
        let what = "the recovery key is wrong: a digit is mistyped, or it is not this volume's \
            latest";
        (what.into(), "the passphrase")
    } else if tried.resembles_recovery_key() {
        let what = "the recovery key is mistyped: it is the word secfs and 8 groups of 8 digits, \
            from 0 to 9 and a to f, and nothing else";
        (what.into(), "the passphrase")
    } else {
        let hint = tried.obstacle().map(|it| format!(". It {it}, and all of it counts"));
        (format!("the passphrase is wrong{}", hint.unwrap_or_default()), "the recovery key")
    };
    Error::new(format!("{what}. The nodes are sound: try again, or give {next} in its place"))
}

fn next(wrong: usize) -> Result<Passphrase> {
    let given = GIVEN.lock();
    let has_file = given.current.is_some();
    if let Some(passphrase) = [&given.current, &given.new].into_iter().flatten().nth(wrong) {
        return Ok(passphrase.clone());
    }
    let typed_wrong = wrong - usize::from(has_file) - usize::from(given.new.is_some());
    let is_a_unit = given.may_ask_systemd && std::env::var_os("INVOCATION_ID").is_some();
    let tried = given.current.clone().or(given.last_tried.clone());
    drop(given);
    if let Some(tried) = tried.as_ref().filter(|_| has_file || typed_wrong == TRIES) {
        return Err(refusal(tried));
    }
    if stdin().is_terminal() {
        match tried.filter(|_| typed_wrong > 0) {
            Some(tried) if tried.resembles_recovery_key() => output::note(refusal(&tried)),
            Some(_) => output::note("That is wrong. The recovery key does as well."),
            None => {}
        }
        return ask_terminal("Passphrase: ");
    }
    if is_a_unit {
        return ask_systemd(typed_wrong > 0);
    }
    Err(Error::new(
        "the volume has a passphrase. Run the command on a terminal, or add --passphrase-file FILE",
    ))
}

/// A passphrase that is to be set. For a volume that has none, `--passphrase-file` does as well.
pub fn new_passphrase(has_none: bool, flag: &str) -> Result<Passphrase> {
    let given = GIVEN.lock();
    if let Some(passphrase) = given.new.as_ref().or(given.current.as_ref().filter(|_| has_none)) {
        warning_on(passphrase).iter().for_each(output::warning);
        return Ok(passphrase.clone());
    }
    drop(given);
    if !stdin().is_terminal() {
        let message =
            format!("a new passphrase is needed. Run this on a terminal, or add {flag} FILE");
        return Err(Error::new(message));
    }
    let passphrase = ask_terminal("New passphrase: ")?;
    match ask_terminal("The same again: ")? == passphrase {
        true => Ok(passphrase),
        false => Err(Error::new("the two differ, so nothing was done. Run the command again")),
    }
}

fn typed(bytes: &[u8]) -> Result<Passphrase> {
    Passphrase::new(bytes)
        .ok_or_else(|| Error::new("a passphrase must not be empty. Run the command again"))
}

fn ask_terminal(prompt: &str) -> Result<Passphrase> {
    let line = Zeroizing::new(rpassword::prompt_password(prompt).to("read the passphrase")?);
    typed(line.as_bytes())
}

fn ask_systemd(was_wrong: bool) -> Result<Passphrase> {
    let again = if was_wrong { "That was wrong. " } else { "" };
    let mut command = Command::new("systemd-ask-password");
    command.args(["--no-tty", "--id=secfs"]).arg(format!("{again}Passphrase of a secfs volume:"));
    let ask = || {
        let (answer, theirs) = UnixStream::pair()?;
        let errors = std::io::stderr().as_fd().try_clone_to_owned()?;
        let mut child = launcher::spawn_on(command, theirs.into(), errors)?;
        let bytes = read_bounded(answer)?;
        std::io::Result::Ok(child.wait()?.success().then_some(bytes))
    };
    match ask() {
        Ok(Some(bytes)) => typed(&bytes),
        _ => Err(Error::new(
            "the volume has a passphrase, and systemd-ask-password gave none. Answer it with \
             `systemd-tty-ask-password-agent`, or add the option passphrase_file=FILE",
        )),
    }
}
