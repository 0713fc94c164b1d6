//! `secfs upgrade`

use crate::cli::report::advice;
use crate::cli::terminal::{confirm, output, typing};
use crate::cli::volume::{Volume, WritableVolume, lock, migration};
use crate::volume::control::ControlRequest;
use crate::volume::{Error, Recipient, Recipients, Result};

pub fn run(writable: WritableVolume) -> Result<()> {
    writable.with(&[], upgrade)
}

fn upgrade(volume: &Volume) -> Result<()> {
    let before = volume.status()?;
    // A mounted volume gets the other features without its passphrase.
    let can_ask = typing::is_given() || confirm::is_possible();
    let unsigned = before.recipients.as_ref().filter(|keys| !keys.all_sign() && can_ask);
    let signer = unsigned.map(|keys| lock::authorize(keys).map(|it| (keys, it))).transpose()?;
    let signer = signer.filter(|(keys, (recipient, _))| !keys.signs(*recipient));

    volume.ask(&ControlRequest::Upgrade)?;
    let mut added = volume.status()?.features;
    added.retain(|name| !before.features.contains(name));
    if !added.is_empty() {
        output::line(format_args!(
            "Turned on: {}. Releases that lack this now refuse the volume, and so do their copies \
             of recover.py.",
            added.join(", ")
        ))?;
    } else if signer.is_none() {
        if before.recipients.as_ref().is_some_and(|keys| !keys.signs(Recipient::Passphrase)) {
            return Err(Error::new(
                "nothing was changed: the passphrase has yet to sign the lock. Run the command on a \
                 terminal, or with the passphrase in --passphrase-file FILE",
            ));
        }
        output::line("The volume has every feature already. Nothing was changed.")?;
    }
    if let Some((keys, (recipient, identity))) = signer {
        if !keys.any_signs() {
            migration::finish_earlier(volume, &before)?;
        }
        let recipients = Recipients::from(keys.clone()).with(recipient, &identity, true);
        volume.ask(&ControlRequest::SignLock(recipients))?;
        let name = match recipient {
            Recipient::Passphrase => "passphrase",
            Recipient::RecoveryKey => "recovery key",
        };
        output::line(format_args!(
            "The {name} has signed the lock. The passphrase and the recovery key stay the same.\n\
             Someone who kept a header from before can still put a lock of the old kind in its \
             place, of\nwhich every command then warns. To keep your data from them even so:\n  {}",
            advice::command_for("refresh", &before, &volume.naming)
        ))?;
    }
    lock::warn_if_unsigned(volume)
}
