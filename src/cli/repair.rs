//! `secfs repair` and `secfs replace`, which make directories into nodes and fill them.

use std::path::PathBuf;

use super::exit::Exit;
use super::scrub::{self, Outcome};
use super::volume::{Access, Answer, Entropy, Volume, design_of};
use super::{confirm, names, nodes, output, warnings};
use crate::text;
use crate::volume::control::{NewNode, Request};
use crate::volume::paths::{self, Place};
use crate::volume::{Assignment, Error, NodeState, Result, Status};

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
        rebuild(volume, &status, replacements)
    })
}

pub fn replace(arguments: ReplaceArguments) -> Result<Exit> {
    let new = [Place::find(&arguments.new)?];
    arguments.common.run(&new, |volume| {
        let status = volume.status()?;
        // After an earlier run, the old directory is no node any more.
        let node =
            match (nodes::named(&arguments.old, &status), nodes::present_at(&new[0], &status)?) {
                (Err(_), Some(moved)) => moved,
                (node, _) => node?,
            };
        warnings::before_placing(&new, Some(&status)).iter().for_each(output::warning);
        let request = Request::PlanReplacement(NewNode { node: node.id, place: new[0].clone() });
        let plan = volume.ask(&request, "")?.assignments;
        let outcome = rebuild(volume, &status, arguments.common.agree(&new, &plan, false)?)?;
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
                output::warning(format_args!(
                    "{path} lies with {}, the place of another node. Whoever has both gets two \
                     shares of everything, which counts as two nodes against the secrecy",
                    text::escape(other)
                ));
            }
            replacements.push(NewNode { node: *node, place: place.clone() });
        }
        if is_risky
            && !self.yes
            && !confirm::ask("This may weaken the secrecy.")?.unwrap_or(unasked)
        {
            return Err(Error::new("nothing was done. Choose another directory, or add --yes"));
        }
        Ok(replacements)
    }
}

fn rebuild(volume: &Volume, before: &Status, replacements: Vec<NewNode>) -> Result<Outcome> {
    let new: Vec<Place> = replacements.iter().map(|new| new.place.clone()).collect();
    names::add_nodes(before.volume, &new)?;
    let is_placing = !replacements.is_empty();
    let outcome = Outcome::of(volume, &Request::Repair { replacements }, "repairing")?;
    if is_placing {
        let status = outcome.status();
        warnings::on_placing(status, &design_of(&status.code)?.code)
            .iter()
            .for_each(output::warning);
        output::note(names::set_nodes(status)?);
    }
    Ok(outcome)
}
