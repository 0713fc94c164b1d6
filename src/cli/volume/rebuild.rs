//! Making directories into nodes and filling them, for `repair` and `replace`.

use super::names;
use super::open::{Answer, OpenMode, Volume};
use super::verdict::{self, ScrubOutcome};
use crate::base::text;
use crate::cli::exit::Exit;
use crate::cli::flags::EntropyFlag;
use crate::cli::report::{advice, design_of, warnings};
use crate::cli::terminal::{confirm, output};
use crate::volume::control::{ControlRequest, NewNode};
use crate::volume::{Assignment, Location, Result, Status};

#[derive(clap::Args)]
pub struct RebuildFlags {
    /// Go on without asking, even if a directory lies where another node is or was
    #[arg(long)]
    yes: bool,
    #[command(flatten)]
    entropy: EntropyFlag,
    #[command(flatten)]
    scrub: verdict::ReportFlags,
}

impl RebuildFlags {
    pub fn run(
        &self,
        new: &[Location],
        work: impl FnOnce(&Volume) -> Result<ScrubOutcome>,
    ) -> Result<Exit> {
        let mode = OpenMode::Write { entropy: &self.entropy, joining: new };
        verdict::report(self.scrub.volume.with(mode, work), self.scrub.json)
    }

    /// Says what each place becomes, and asks before one gets a share that may be its second.
    /// `unasked` is the answer where there is no one to ask.
    pub fn agree(
        &self,
        locations: &[Location],
        plan: &[Assignment],
        unasked: bool,
    ) -> Result<Vec<NewNode>> {
        if locations.len() != plan.len() {
            return Err(Answer::incomplete());
        }
        let mut replacements = Vec::new();
        let mut is_risky = false;
        for (location, Assignment { node, old_path, nearer_path }) in locations.iter().zip(plan) {
            let path = text::path(location.given());
            output::note(match &old_path[..] {
                [] => format!("{path} becomes node {node}"),
                old => format!("{path} becomes node {node}, which was at {}", text::escape(old)),
            });
            if let Some(other) = nearer_path {
                is_risky = true;
                output::warning(warnings::on_two_shares(&path, &text::escape(other)));
            }
            replacements.push(NewNode { node: *node, location: location.clone() });
        }
        if is_risky && !self.yes {
            confirm::second_share(unasked)?;
        }
        Ok(replacements)
    }
}

pub fn rebuild(
    volume: &Volume,
    before: &Status,
    replacements: Vec<NewNode>,
    plan: &[Assignment],
) -> Result<ScrubOutcome> {
    let new: Vec<Location> = replacements.iter().map(|new| new.location.clone()).collect();
    names::add_nodes(before, &new)?;
    let is_placing = !replacements.is_empty();
    let outcome = ScrubOutcome::of(volume, &ControlRequest::Repair { replacements }, "repairing");
    // A run that is interrupted has given out shares too, and the next one asks nothing.
    if plan.iter().any(|assignment| assignment.nearer_path.is_some()) {
        let status = outcome.as_ref().map_or(before, ScrubOutcome::status);
        output::warning(format_args!(
            "one place may now have two shares. Once no two nodes lie together, share everything \
             anew, so that what it is given from then on no longer combines with them:\n  {}",
            advice::command_for("refresh", status, &volume.naming)
        ));
    }
    let outcome = outcome?;
    if is_placing {
        let status = outcome.status();
        warnings::on_placing(status, &design_of(&status.code)?.code)
            .iter()
            .for_each(output::warning);
        output::note(names::set_nodes(status)?);
    }
    Ok(outcome)
}
