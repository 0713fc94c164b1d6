//! `secfs repair` and `secfs replace`, which make directories into nodes and fill them.

use std::path::{Path, PathBuf};

use super::exit::Exit;
use super::scrub::{self, Outcome};
use super::volume::{Access, Answer, Entropy, Volume, design_of};
use super::{confirm, names, nodes, output, status, warnings};
use crate::base::text;
use crate::volume::control::{NewNode, Request};
use crate::volume::paths::{self, Place};
use crate::volume::{Assignment, Error, NodeState, NodeStatus, Result, Status};

#[derive(clap::Args)]
pub struct Arguments {
    /// A new or empty directory in which to rebuild a lost node; once for each
    #[arg(long, value_name = "NEWDIR")]
    onto: Vec<PathBuf>,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
#[command(
    after_help = "NEW may also be a directory that `secfs status` will not write to without \
    your word that it is the node OLD."
)]
pub struct ReplaceArguments {
    /// The node, by its directory or its id
    #[arg(value_name = "OLD")]
    old: PathBuf,
    /// A new or empty directory
    #[arg(value_name = "NEW")]
    new: PathBuf,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
struct Common {
    /// Go on without asking, even if a directory lies where another node is or was
    #[arg(long)]
    yes: bool,
    #[command(flatten)]
    entropy: Entropy,
    #[command(flatten)]
    scrub: scrub::Arguments,
}

pub fn repair(arguments: Arguments) -> Result<Exit> {
    let onto = Place::find_all(&arguments.onto)?;
    arguments.common.run(&onto, |volume| {
        let status = volume.status()?;
        let onto = nodes::not_yet_nodes(&onto, &status)?;
        warnings::before_placing(&onto, Some(&status)).iter().for_each(output::warning);
        let plan = volume.ask(&Request::PlanRebuild { onto: onto.clone() }, "")?.assignments;
        // The first release asked nothing here, so a script goes on after the warning.
        let replacements = arguments.common.agree(&onto, &plan, true)?;
        rebuild(volume, &status, replacements, &plan)
    })
}

pub fn replace(arguments: ReplaceArguments) -> Result<Exit> {
    let new = [Place::find(&arguments.new)?];
    arguments.common.run(&new, |volume| {
        let status = volume.status()?;
        let node = node_to_replace(&arguments.old, &new[0], &status)?;
        warnings::before_placing(&new, Some(&status)).iter().for_each(output::warning);
        let request = Request::PlanReplacement(NewNode { node: node.id, place: new[0].clone() });
        let plan = volume.ask(&request, "")?.assignments;
        let outcome = rebuild(volume, &status, arguments.common.agree(&new, &plan, false)?, &plan)?;
        let has_moved = paths::from_bytes(&node.path) != new[0].given();
        let mut after = outcome.status().nodes.iter();
        let is_whole = after.any(|it| it.id == node.id && it.state == NodeState::Healthy);
        if has_moved && is_whole && node.state != NodeState::Missing {
            output::note(format_args!(
                "{} is no longer used. It still holds the node's shares, so wipe it",
                text::escape(&node.path)
            ));
        }
        Ok(outcome)
    })
}

/// The node that `old` names, unless there is nothing to replace.
fn node_to_replace<'a>(old: &Path, new: &Place, status: &'a Status) -> Result<&'a NodeStatus> {
    let named = nodes::named(old, status);
    let Some(there) = nodes::present_at(new, status)? else { return named };
    let old = Place::find(old)?;
    // After an earlier run, the old directory is no node any more.
    let was_at_old = there.earlier_paths.iter().any(|it| paths::from_bytes(it) == old.given());
    let (old_name, new_name) = (text::path(old.given()), text::path(new.given()));
    match named {
        Ok(_) if old.is(new) && there.state == NodeState::Healthy => Err(Error::new(format!(
            "OLD and NEW are both {new_name}, a healthy node, so nothing was done. NEW must be a \
             new or empty directory"
        ))),
        Ok(node) => Ok(node),
        Err(_) if was_at_old => Ok(there),
        Err(_) => Err(Error::new(format!(
            "{new_name} is a node of this volume and {old_name} is not, so nothing was done. Give \
             the node first, and then its new directory"
        ))),
    }
}

impl Common {
    fn run(&self, new: &[Place], work: impl FnOnce(&Volume) -> Result<Outcome>) -> Result<Exit> {
        let access = Access::Write { entropy: &self.entropy, joining: new };
        scrub::report(self.scrub.volume.with(access, work), self.scrub.json)
    }

    /// Says what each place becomes, and asks before one gets a share that may be its second.
    /// `unasked` is the answer where there is no one to ask.
    fn agree(&self, places: &[Place], plan: &[Assignment], unasked: bool) -> Result<Vec<NewNode>> {
        if places.len() != plan.len() {
            return Err(Answer::incomplete());
        }
        let mut replacements = Vec::new();
        let mut is_risky = false;
        for (place, Assignment { node, old_path, nearer_path }) in places.iter().zip(plan) {
            let path = text::path(place.given());
            output::note(match &old_path[..] {
                [] => format!("{path} becomes node {node}"),
                old => format!("{path} becomes node {node}, which was at {}", text::escape(old)),
            });
            if let Some(other) = nearer_path {
                is_risky = true;
                output::warning(warnings::on_two_shares(&path, &text::escape(other)));
            }
            replacements.push(NewNode { node: *node, place: place.clone() });
        }
        if is_risky && !self.yes {
            confirm::second_share(unasked)?;
        }
        Ok(replacements)
    }
}

fn rebuild(
    volume: &Volume,
    before: &Status,
    replacements: Vec<NewNode>,
    plan: &[Assignment],
) -> Result<Outcome> {
    let new: Vec<Place> = replacements.iter().map(|new| new.place.clone()).collect();
    names::add_nodes(before, &new)?;
    let is_placing = !replacements.is_empty();
    let outcome = Outcome::of(volume, &Request::Repair { replacements }, "repairing");
    // A run that is interrupted has given out shares too, and the next one asks nothing.
    if plan.iter().any(|assignment| assignment.nearer_path.is_some()) {
        let status = outcome.as_ref().map_or(before, Outcome::status);
        output::warning(format_args!(
            "one place may now have two shares. Once no two nodes lie together, share everything \
             anew, so that what it is given from then on no longer combines with them:\n  {}",
            status::command_for("refresh", status, &volume.naming)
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
