//! `secfs passphrase`

use std::path::PathBuf;

use crate::cli::flags::EntropyFlag;
use crate::cli::report::{Naming, advice, design_of};
use crate::cli::terminal::{output, typing};
use crate::cli::volume::{Volume, WritableVolume, lock, migration};
use crate::code::Design;
use crate::volume::control::{ControlRequest, NewLayout};
use crate::volume::{Cost, Error, Passphrase, PublicKeys, Recipient, Recipients, Result, Status};

const NEW_FLAG: &str = "--new-passphrase-file";

#[derive(clap::Subcommand)]
pub enum PassphraseCommand {
    /// Rewrite all data so that the nodes alone no longer open it
    Set(WithNew),
    /// Take another passphrase, and rewrite no data
    Change(PassphraseChangeArguments),
    /// Rewrite all data so that enough nodes open it again
    Remove(WritableVolume),
}

#[derive(clap::Args)]
pub struct WithNew {
    /// Read the new passphrase from this file or pipe; `-` is standard input
    #[arg(long, value_name = "FILE")]
    new_passphrase_file: Option<PathBuf>,
    #[command(flatten)]
    volume: WritableVolume,
}

#[derive(clap::Args)]
pub struct PassphraseChangeArguments {
    #[command(flatten)]
    with_new: WithNew,
    /// Also print a new recovery key, and end the old one. The passphrase may then stay the same
    #[arg(long)]
    new_recovery_key: bool,
}

impl PassphraseCommand {
    pub fn new_file(&self) -> Option<&PathBuf> {
        match self {
            Self::Set(arguments)
            | Self::Change(PassphraseChangeArguments { with_new: arguments, .. }) => {
                arguments.new_passphrase_file.as_ref()
            }
            Self::Remove(_) => None,
        }
    }
}

pub fn run(command: PassphraseCommand) -> Result<()> {
    match command {
        PassphraseCommand::Set(WithNew { volume: writable, .. }) => {
            writable.with(&[], |volume| set(volume, &writable.entropy))
        }
        PassphraseCommand::Change(PassphraseChangeArguments { with_new, new_recovery_key }) => {
            let writable = with_new.volume;
            writable.with(&[], |volume| change(volume, &writable.entropy, new_recovery_key))
        }
        PassphraseCommand::Remove(writable) => writable.with(&[], remove),
    }
}

/// Whether the layout that is being left has a passphrase, if there is one.
fn had_passphrase(status: &Status) -> Result<Option<bool>> {
    status.migration.as_ref().map(|it| Ok(design_of(&it.old_code)?.passphrase)).transpose()
}

fn set(volume: &Volume, entropy: &EntropyFlag) -> Result<()> {
    let before = volume.status()?;
    let design = design_of(&before.code)?;
    if let Some(keys) = &before.recipients {
        let is_other = |new| Ok(keys.admit(&new).map_err(Error::new)?.is_none());
        let is_resumed = had_passphrase(&before)? == Some(false);
        if !is_resumed || typing::given_new().map_or(Ok::<_, Error>(false), is_other)? {
            return Err(Error::new(
                "the volume has a passphrase. `secfs passphrase change` takes another",
            ));
        }
        output::note("the recovery key is the one that was printed when this began");
    }
    migration::finish_earlier(volume, &before)?;
    if !design.passphrase {
        let mut layout = same_nodes(&Design { passphrase: true, ..design });
        volume.ask(&ControlRequest::CheckReshape(layout.clone()))?;
        let passphrase = typing::new_passphrase(true, NEW_FLAG)?;
        let (recipients, _) = lock::draw_keys(&passphrase, lock::may_be_signed(&before), entropy)?;
        layout.recipients = Some(recipients);
        volume.ask(&ControlRequest::BeginReshape(layout))?;
        migration::migrate(volume, "encrypting")?;
    }
    lock::warn_if_unsigned(volume)?;
    migration::conclude(
        &volume.status()?,
        "All data is under the passphrase. A copy of the nodes from before still opens without it.",
    )
}

fn remove(volume: &Volume) -> Result<()> {
    let before = volume.status()?;
    let design = design_of(&before.code)?;
    match &before.recipients {
        Some(keys) => require_passphrase(volume, keys)?,
        None if had_passphrase(&before)? == Some(true) => {}
        None => return output::line("The volume has no passphrase. Nothing was changed."),
    }
    migration::finish_earlier(volume, &before)?;
    if design.passphrase {
        let layout = same_nodes(&Design { passphrase: false, ..design });
        migration::rewrite(volume, layout, "rewriting")?;
    }
    let outcome = "The passphrase is gone. Whoever has enough nodes can read the volume.";
    migration::conclude(&volume.status()?, outcome)
}

fn change(volume: &Volume, entropy: &EntropyFlag, new_recovery_key: bool) -> Result<()> {
    let before = volume.status()?;
    let old = before.recipients.clone().ok_or_else(|| {
        Error::new("the volume has no passphrase. `secfs passphrase set` gives it one")
    })?;
    require_passphrase(volume, &old)?;
    let passphrase = typing::new_passphrase(false, NEW_FLAG)?;
    let signs = old.any_signs() || (lock::may_be_signed(&before) && before.migration.is_none());
    let is_kept = match old.admit(&passphrase).map_err(Error::new)? {
        None => false,
        Some((Recipient::Passphrase, _)) if new_recovery_key => true,
        Some((recipient, _)) => return Err(refuse_no_change(volume, old, recipient)),
    };
    let outcome = if new_recovery_key {
        replace_both(volume, &passphrase, signs, entropy)?;
        match is_kept {
            true => "The recovery key is changed. The passphrase stays the same.",
            false => "The passphrase is changed, and so is the recovery key.",
        }
    } else {
        let entropy = entropy.source().open().map_err(Error::new)?;
        let new = Recipients::from(old).changed_to(&passphrase, Cost::USUAL, signs, &*entropy);
        volume.ask(&ControlRequest::ChangePassphrase(new.map_err(Error::new)?))?;
        "The passphrase is changed. The recovery key stays the same. Add --new-recovery-key if the\n\
         old passphrase has leaked: with an old header, it can forge a lock for that key."
    };
    lock::warn_if_unsigned(volume)?;
    output::line(format_args!(
        "{outcome}\nWhat was replaced opens no header that the nodes have now. But an old copy of a \
         single header,\nas on a replaced disk or in a backup, revives it: with enough of the nodes, \
         it then reads all\ndata, also what is written from now on. To end that, rewrite all data:\n  {}",
        advice::command_for("refresh", &before, &volume.naming)
    ))
}

fn replace_both(
    volume: &Volume,
    passphrase: &Passphrase,
    signs: bool,
    entropy: &EntropyFlag,
) -> Result<()> {
    if output::is_discarded() {
        return Err(Error::new(
            "the new recovery key would go to /dev/null, so nothing was done. Run the command again \
             where its output is kept",
        ));
    }
    let (new, _) = lock::draw_keys(passphrase, signs, entropy)?;
    volume.ask(&ControlRequest::ChangePassphrase(new)).map(drop).inspect_err(|_| {
        output::note("Keep the old recovery key too, until this command has succeeded.");
    })
}

/// For a new passphrase that opens the volume already.
fn refuse_no_change(volume: &Volume, keys: PublicKeys, recipient: Recipient) -> Error {
    if recipient == Recipient::RecoveryKey {
        return Error::new(
            "the new passphrase is the volume's recovery key, so nothing was changed. That belongs \
             after --passphrase-file",
        );
    }
    // If this repeats a change that was interrupted, a node may still have the lock from before.
    let left = volume.ask(&ControlRequest::ChangePassphrase(keys.into())).err();
    let left = left.map_or("is complete now".into(), |error| format!("may be unfinished: {error}"));
    Error::new(format!(
        "the volume has this passphrase already, so nothing was changed. The present one belongs \
         after --passphrase-file, and another after {NEW_FLAG}. If this repeats a change that was \
         interrupted, that {left}"
    ))
}

/// A volume that this process has opened has had its passphrase already.
fn require_passphrase(volume: &Volume, keys: &PublicKeys) -> Result<()> {
    if matches!(volume.naming, Naming::Mounted { .. }) {
        lock::authorize(keys)?;
    }
    Ok(())
}

fn same_nodes(design: &Design) -> NewLayout {
    NewLayout { code: design.to_bytes(), ..NewLayout::default() }
}
