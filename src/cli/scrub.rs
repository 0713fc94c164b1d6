//! `secfs scrub`, and the report that `repair` and `replace` give too.

use serde_json::json;

use super::exit::{self, Exit};
use super::output::{self, count};
use super::status::{health_name, next_step, state_name, summary};
use super::volume::{Access, Answer, Naming, Volume, VolumeArgument};
use crate::text::{self, size};
use crate::volume::control::{Request, Verdict};
use crate::volume::{NodeState, NodeStatus, Result, Status};

#[derive(clap::Args)]
#[group(id = "scrub")]
pub struct Arguments {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub volume: VolumeArgument,
}

pub struct Outcome {
    verdict: Verdict,
    unreadable_paths: Vec<String>,
    naming: Naming,
}

pub fn scrub(arguments: Arguments) -> Result<Exit> {
    let work = |volume: &Volume| Outcome::of(volume, &Request::Scrub, "scrubbing");
    report(arguments.volume.with(Access::Read, work), arguments.json)
}

pub fn report(outcome: Result<Outcome>, json: bool) -> Result<Exit> {
    let outcome = match outcome {
        Ok(outcome) => outcome,
        Err(error) => return exit::unreadable(error, json),
    };
    if json { output::json(&outcome.to_json()) } else { output::line(outcome.to_text()) }?;
    let Verdict { unreadable_bytes, status, .. } = outcome.verdict;
    Ok(if unreadable_bytes > 0 { Exit::Unreadable } else { status.health.into() })
}

impl Outcome {
    pub fn of(volume: &Volume, request: &Request, label: &'static str) -> Result<Self> {
        let answer = volume.ask(request, label)?;
        Ok(Self {
            verdict: answer.verdict.ok_or_else(Answer::incomplete)?,
            unreadable_paths: answer
                .unreadable_paths
                .iter()
                .map(|path| text::escape(path))
                .collect(),
            naming: volume.naming.clone(),
        })
    }

    pub fn status(&self) -> &Status {
        &self.verdict.status
    }

    fn bad_shares(&self, node: &NodeStatus) -> u64 {
        self.verdict.bad_shares.iter().find(|(id, _)| *id == node.id).map_or(0, |(_, bad)| *bad)
    }

    fn to_json(&self) -> serde_json::Value {
        let status = &self.verdict.status;
        let nodes = status.nodes.iter().map(|node| {
            json!({
                "id": node.id.to_string(),
                "path": text::escape(&node.path),
                "state": state_name(node.state),
                "bad_shares": self.bad_shares(node),
            })
        });
        json!({
            "state": health_name(status.health),
            "margin": status.margin,
            "checked_bytes": self.verdict.checked_bytes,
            "repaired_bytes": self.verdict.repaired_bytes,
            "unreadable_bytes": self.verdict.unreadable_bytes,
            "unreadable_paths": self.unreadable_paths,
            "nodes": nodes.collect::<Vec<_>>(),
            "next": next_step(status, &self.naming).map(|step| step.command),
        })
    }

    fn to_text(&self) -> String {
        let Verdict { checked_bytes, repaired_bytes, status, .. } = &self.verdict;
        let mut lines = vec![match repaired_bytes {
            0 => format!("Checked {}.", size(*checked_bytes)),
            _ => format!("Checked {} and rewrote {}.", size(*checked_bytes), size(*repaired_bytes)),
        }];
        for node in &status.nodes {
            let path = text::escape(&node.path);
            let state = state_name(node.state);
            match self.bad_shares(node) {
                0 if node.state == NodeState::Healthy => {}
                0 => lines.push(format!("  {path} is {state}")),
                bad => lines.push(format!(
                    "  {path} had {}, and is now {state}",
                    count(bad, "bad or missing share")
                )),
            }
        }
        lines.push(format!("The volume is {}.", summary(status)));
        if self.unreadable_paths.is_empty() {
            lines.extend(next_step(status, &self.naming).map(|step| step.to_string()));
        } else {
            lines.push("Bring back any absent node. Failing that, restore or delete these:".into());
            lines.extend(self.unreadable_paths.iter().map(|path| format!("  {path}")));
        }
        lines.join("\n")
    }
}
