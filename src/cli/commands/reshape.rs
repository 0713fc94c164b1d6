//! `secfs reshape`

use std::path::PathBuf;

use crate::base::text;
use crate::cli::flags::LayoutFlags;
use crate::cli::placement;
use crate::cli::report::{design_of, guarantees, warnings};
use crate::cli::terminal::{confirm, output, page};
use crate::cli::volume::migration::{finish_earlier, migrate};
use crate::cli::volume::{Volume, WritableVolume, names, nodes};
use crate::code::Design;
use crate::volume::control::{ControlRequest, NewLayout};
use crate::volume::{Error, Location, Neighbours, NodeId, Result, Status};

#[derive(clap::Args)]
#[command(
    after_help = "Secrecy, tolerance, code and kind stay as they are unless given. With no option, \
    an interrupted reshape or refresh is finished."
)]
pub struct ReshapeArguments {
    #[command(flatten)]
    layout: LayoutFlags,
    /// Take less space, with secrecy that rests on AES
    #[arg(long, conflicts_with = "no_compact")]
    compact: bool,
    /// Secret-share every block again
    #[arg(long)]
    no_compact: bool,
    /// A new or empty directory that becomes a node; once for each
    #[arg(long, value_name = "DIR")]
    add: Vec<PathBuf>,
    /// A node to give up, by its directory or its id; once for each
    #[arg(long, value_name = "DIR")]
    remove: Vec<PathBuf>,
    /// Lower the secrecy or the tolerance, become compact, or add a directory beside another node,
    /// without asking
    #[arg(long)]
    yes: bool,
    #[command(flatten)]
    volume: WritableVolume,
}

pub fn run(arguments: ReshapeArguments) -> Result<()> {
    let add = Location::find_all(&arguments.add)?;
    arguments.volume.with(&add, |volume| arguments.reshape(volume, &add))
}

impl ReshapeArguments {
    fn reshape(&self, volume: &Volume, add: &[Location]) -> Result<()> {
        let before = volume.status()?;
        let remove = self.nodes_to_remove(&before)?;
        refuse_both(add, &remove, &before)?;
        let add = nodes::not_yet_nodes(add, &before)?;
        let old = design_of(&before.code)?;
        let code = self.layout.for_reshape(&old.code, old.n() + add.len() - remove.len())?;
        let compact = (old.compact || self.compact) && !self.no_compact;
        let new = Design { code, compact, ..old };
        let changes_nodes = !add.is_empty() || !remove.is_empty();
        let is_change = changes_nodes || new != old;

        let resumed = finish_earlier(volume, &before)?;
        if is_change {
            let layout = NewLayout { code: new.to_bytes(), recipients: None, add, remove };
            let neighbours = volume.ask(&ControlRequest::CheckReshape(layout.clone()))?.neighbours;
            let [from, to] = [&old, &new].map(|it| page::topics(&guarantees::rows(it), 2));
            output::line(format_args!("Before:\n{from}\nAfter:\n{to}"))?;
            placement::of_new_nodes(&layout.add, Some(&before)).iter().for_each(output::warning);
            self.confirm(&old, &new)?;
            self.confirm_places(&neighbours)?;
            if !layout.add.is_empty() {
                output::note("until this has ended, the volume needs its old and new directories");
            }
            names::add_nodes(&before, &layout.add)?;
            volume.ask(&ControlRequest::BeginReshape(layout))?;
            migrate(volume, "reshaping")?;
        } else if !resumed {
            return output::line("The volume has this layout already.");
        }

        let after = volume.status()?;
        placement::of_layout(&after, &new.code).iter().for_each(output::warning);
        warnings::on_entropy(&new, &self.volume.entropy.source()).iter().for_each(output::warning);
        warnings::on_old_shares(&after).iter().for_each(output::warning);
        output::line("All data is in the new layout.")?;
        if changes_nodes || resumed {
            output::line(names::set_nodes(&after)?)?;
        }
        Ok(())
    }

    /// Leaves out the nodes that are leaving already, so that the command can be repeated.
    fn nodes_to_remove(&self, status: &Status) -> Result<Vec<NodeId>> {
        let mut remove = Vec::new();
        for word in &self.remove {
            let node = nodes::named(word, status)?;
            if !node.leaving && !remove.contains(&node.id) {
                remove.push(node.id);
            }
        }
        Ok(remove)
    }

    fn confirm_places(&self, neighbours: &[Neighbours]) -> Result<()> {
        for Neighbours { added, place, is_in_use } in neighbours {
            let (added, place) = (text::escape(added), text::escape(place));
            output::warning(match is_in_use {
                true => format!(
                    "{}. To end that, move one of the two with `secfs replace`, and then run \
                     `secfs refresh`",
                    warnings::on_two_shares(&added, &place)
                ),
                false => format!(
                    "{added} lies with {place}, where another node was. The two shares do not \
                     combine, since they are of two layouts. Never move that node back there"
                ),
            });
        }
        // The first release asked nothing here, so a script goes on after the warning.
        let is_risky = neighbours.iter().any(|it| it.is_in_use) && !self.yes;
        if is_risky { confirm::second_share(true) } else { Ok(()) }
    }

    fn confirm(&self, old: &Design, new: &Design) -> Result<()> {
        let lowered = match (new.t() < old.t(), new.d() < old.d()) {
            (true, true) => Some(("lower", "the secrecy and the tolerance")),
            (true, false) => Some(("lower", "the secrecy")),
            (false, true) => Some(("lower", "the tolerance")),
            (false, false) => None,
        };
        let rests = (new.compact && !old.compact).then_some(("let", "the secrecy rest on AES"));
        let costs: Vec<(&str, &str)> = lowered.into_iter().chain(rests).collect();
        let in_words = |ending: &str| {
            let clauses = costs.iter().map(|(verb, rest)| format!("{verb}{ending} {rest}"));
            clauses.collect::<Vec<_>>().join(", and ")
        };
        let question = format!("This {}.", in_words("s"));
        if costs.is_empty() || self.yes || confirm::ask(&question)? == Some(true) {
            return Ok(());
        }
        Err(Error::new(format!(
            "this would {}, so nothing was done. --yes allows it",
            in_words("")
        )))
    }
}

/// To add a node that is there already does nothing, so such a one would only be removed.
fn refuse_both(add: &[Location], remove: &[NodeId], status: &Status) -> Result<()> {
    for location in add {
        if nodes::present_at(location, status)?.is_some_and(|node| remove.contains(&node.id)) {
            return Err(Error::new(format!(
                "{} is to be both added and removed, so nothing was done. Give --add a new or empty \
                 directory",
                text::path(location.given())
            )));
        }
    }
    Ok(())
}
