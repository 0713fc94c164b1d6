//! `secfs snapshot prune`

use serde_json::json;

use crate::base::text;
use crate::cli::flags::EntropyFlag;
use crate::cli::terminal::{count, output};
use crate::cli::volume::{OpenMode, VolumeArgument};
use crate::volume::control::ControlRequest;
use crate::volume::files::Snapshot;
use crate::volume::{Error, Period, Result, Retention};

#[derive(clap::Args)]
#[command(
    after_help = "Only periods that have a snapshot count, and they are those of UTC. Snapshots that \
    you made yourself are deleted too, unless --scheduled-only is given."
)]
pub struct SnapshotPruneArguments {
    /// Keep the N newest snapshots
    #[arg(long, value_name = "N")]
    keep_last: Option<u32>,
    /// Keep the newest snapshot of each of the last N hours
    #[arg(long, value_name = "N")]
    keep_hourly: Option<u32>,
    /// The same for days
    #[arg(long, value_name = "N")]
    keep_daily: Option<u32>,
    /// The same for weeks
    #[arg(long, value_name = "N")]
    keep_weekly: Option<u32>,
    /// The same for months
    #[arg(long, value_name = "N")]
    keep_monthly: Option<u32>,
    /// The same for years
    #[arg(long, value_name = "N")]
    keep_yearly: Option<u32>,
    /// Leave the snapshots that a person made alone
    #[arg(long)]
    scheduled_only: bool,
    /// Only say what would be deleted
    #[arg(long)]
    dry_run: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    entropy: EntropyFlag,
    #[command(flatten)]
    volume: VolumeArgument,
}

impl SnapshotPruneArguments {
    fn retention(&self) -> Result<Retention> {
        let counts = [
            (Period::Hourly, self.keep_hourly),
            (Period::Daily, self.keep_daily),
            (Period::Weekly, self.keep_weekly),
            (Period::Monthly, self.keep_monthly),
            (Period::Yearly, self.keep_yearly),
        ];
        let retention = Retention {
            last: self.keep_last.unwrap_or(0),
            periods: counts.into_iter().filter_map(|(period, it)| Some((period, it?))).collect(),
            is_for_scheduled: self.scheduled_only,
        };
        if !retention.keeps_any() {
            return Err(Error::usage(
                "that would keep no snapshot. Say which to keep, as with --keep-last 5, or use \
                 `secfs snapshot delete`",
            ));
        }
        Ok(retention)
    }
}

pub fn run(arguments: SnapshotPruneArguments) -> Result<()> {
    let is_dry_run = arguments.dry_run;
    let request = ControlRequest::Prune { retention: arguments.retention()?, is_dry_run };
    let mode = match is_dry_run {
        true => OpenMode::Read,
        false => OpenMode::Write { entropy: &arguments.entropy, joining: &[] },
    };
    let (deleted, left) = arguments.volume.with(mode, |volume| {
        let deleted = volume.ask(&request)?.expired;
        Ok((deleted, volume.ask(&ControlRequest::ListSnapshots)?.snapshots))
    })?;
    let kept: Vec<Snapshot> =
        left.into_iter().map(|info| info.snapshot).filter(|it| !deleted.contains(it)).collect();
    let [deleted, kept] = [deleted, kept]
        .map(|snapshots| snapshots.iter().map(|it| text::escape(&it.name)).collect::<Vec<_>>());
    if arguments.json {
        return output::json(&json!({"deleted": deleted, "kept": kept, "dry_run": is_dry_run}));
    }
    let (deleting, keeping) =
        if is_dry_run { ("Would delete", "Would keep") } else { ("Deleted", "Kept") };
    for name in deleted {
        output::line(format_args!("{deleting} .snapshots/{name}"))?;
    }
    output::line(format_args!("{keeping} {}.", count(kept.len(), "snapshot")))
}
