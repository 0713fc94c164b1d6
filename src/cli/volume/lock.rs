//! What the commands share that make or change a lock.

use super::open::Volume;
use crate::cli::flags::EntropyFlag;
use crate::cli::report::advice;
use crate::cli::terminal::{output, typing};
use crate::volume::{
    Cost, Error, Features, Identity, Passphrase, PublicKeys, Recipient, Recipients, Result, Status,
};

pub fn may_be_signed(status: &Status) -> bool {
    Features::parse(status.features.join(",").as_bytes()).is_ok_and(|it| it.signed_locks)
}

/// The keys for a passphrase and a new recovery key. That is printed before anything depends on it.
pub fn draw_keys(
    passphrase: &Passphrase,
    signs: bool,
    entropy: &EntropyFlag,
) -> Result<(Recipients, Identity)> {
    let entropy = entropy.source().open().map_err(Error::new)?;
    let keys = Recipients::new(passphrase, Cost::USUAL, signs, &*entropy).map_err(Error::new)?;
    print_recovery_key(&keys.1).map_err(|error| {
        Error::new(format!(
            "the recovery key could not be printed, so nothing was done: {error}. Run the command \
             again where its output is kept"
        ))
    })?;
    if output::is_discarded() {
        output::warning(
            "the recovery key went to /dev/null. `secfs passphrase change --new-recovery-key` \
             prints another",
        );
    }
    Ok(keys)
}

fn print_recovery_key(key: &Identity) -> Result<()> {
    output::line(
        "This recovery key opens the volume in place of the passphrase. It is shown only now:\n",
    )?;
    output::secret_line(&key.spelt())?;
    output::line(
        "\nKeep it apart from the nodes. If both it and the passphrase are lost, so is the data.",
    )
}

/// Which recipient the user is. What has opened the volume in this process is not asked for again.
pub fn authorize(keys: &PublicKeys) -> Result<(Recipient, Identity)> {
    let (mut known, mut source, mut wrong) = (typing::last_tried(), typing::source(), 0..);
    loop {
        let mut ask = || source(wrong.next().unwrap_or_default()).map_err(Error::new);
        let typed = known.take().map_or_else(&mut ask, Ok)?;
        if let Some(admitted) = keys.admit(&typed).map_err(Error::new)? {
            return Ok(admitted);
        }
    }
}

/// Warns if the passphrase or the recovery key would open a lock that someone else has made.
pub fn warn_if_unsigned(volume: &Volume) -> Result<()> {
    let after = volume.status()?;
    advice::signing(&after, &volume.naming).iter().for_each(output::warning);
    Ok(())
}
