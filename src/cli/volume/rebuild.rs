//! Making directories into nodes and filling them, for `repair` and `replace`.

use super::names;
use super::open::{Answer, OpenMode, Volume};
use super::verdict::{self, ScrubOutcome};
use crate::base::text;
use crate::cli::exit::Exit;
use crate::cli::flags::EntropyFlag;
use crate::cli::placement;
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
        self.scrub.run(OpenMode::Write { entropy: &self.entropy, joining: new }, work)
    }

    /// Makes `new` into the nodes that the answer to `planning` names, and repairs the volume.
    pub fn rebuild(
        &self,
        volume: &Volume,
        before: &Status,
        new: &[Location],
        planning: &ControlRequest,
    ) -> Result<ScrubOutcome> {
        placement::of_new_nodes(new, Some(before)).iter().for_each(output::warning);
        let plan = volume.ask(planning)?.assignments;
        let replacements = announce(new, &plan)?;
        let is_risky = plan.iter().any(|assignment| assignment.nearer_path.is_some());
        if is_risky && !self.yes {
            // In the first release `repair` asked nothing, so a script goes on after the warning.
            confirm::second_share(matches!(planning, ControlRequest::PlanRebuild { .. }))?;
        }
        names::add_nodes(before, new)?;
        let outcome =
            ScrubOutcome::of(volume, &ControlRequest::Repair { replacements }, "repairing");
        // A run that is interrupted has given out shares too, and the next one asks nothing.
        if is_risky {
            let status = outcome.as_ref().map_or(before, |it| &it.verdict.status);
            output::warning(format_args!(
                "one place may now have two shares. Once no two nodes lie together, share \
                 everything anew, so that what it is given from then on no longer combines with \
                 them:\n  {}",
                advice::command_for("refresh", status, &volume.naming)
            ));
        }
        let outcome = outcome?;
        if !new.is_empty() {
            let status = &outcome.verdict.status;
            let code = design_of(&status.code)?.code;
            placement::of_layout(status, &code).iter().for_each(output::warning);
            output::note(names::set_nodes(status)?);
        }
        Ok(outcome)
    }
}

/// Says what each place becomes, and warns if it gets a share that may be its second.
fn announce(locations: &[Location], plan: &[Assignment]) -> Result<Vec<NewNode>> {
    if locations.len() != plan.len() {
        return Err(Answer::incomplete());
    }
    let mut replacements = Vec::new();
    for (location, Assignment { node, old_path, nearer_path }) in locations.iter().zip(plan) {
        let path = text::path(location.given());
        output::note(match &old_path[..] {
            [] => format!("{path} becomes node {node}"),
            old => format!("{path} becomes node {node}, which was at {}", text::escape(old)),
        });
        if let Some(other) = nearer_path {
            output::warning(warnings::on_two_shares(&path, &text::escape(other)));
        }
        replacements.push(NewNode { node: *node, location: location.clone() });
    }
    Ok(replacements)
}
