//! The report that `scrub`, `repair` and `replace` give.

use serde_json::json;

use super::open::{Answer, OpenMode, Volume, VolumeArgument};
use crate::base::text::{self, size};
use crate::cli::exit::{self, Exit};
use crate::cli::report::{Naming, next_step, state_name, summary};
use crate::cli::terminal::{count, output, page};
use crate::volume::control::ControlRequest;
use crate::volume::{Findings, Health, NodeId, NodeState, NodeStatus, Result};

#[derive(clap::Args)]
pub struct ReportFlags {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub volume: VolumeArgument,
}

pub struct ScrubOutcome {
    pub verdict: Findings,
    unreadable_paths: Vec<String>,
    naming: Naming,
}

impl ReportFlags {
    /// Does `work` on the volume, and reports its outcome.
    pub fn run(
        &self,
        mode: OpenMode,
        work: impl FnOnce(&Volume) -> Result<ScrubOutcome>,
    ) -> Result<Exit> {
        let outcome = match self.volume.with(mode, work) {
            Ok(outcome) => outcome,
            Err(error) => return exit::unreadable(error, self.json),
        };
        if self.json { output::json(&outcome.to_json()) } else { output::line(outcome.to_text()) }?;
        let verdict = outcome.verdict;
        Ok(match verdict.status.health {
            _ if verdict.unreadable_bytes > 0 => Exit::UNREADABLE,
            // What could not be checked must not pass for sound.
            Health::Healthy if !verdict.unchecked_shares.is_empty() => Exit::DEGRADED,
            health => health.into(),
        })
    }
}

impl ScrubOutcome {
    pub fn of(volume: &Volume, request: &ControlRequest, label: &'static str) -> Result<Self> {
        let answer = volume.ask_showing(request, label)?;
        let verdict = answer.verdict.ok_or_else(Answer::incomplete)?;
        let unreadable_paths = answer.unreadable_paths.iter().map(|it| text::escape(it)).collect();
        Ok(Self { verdict, unreadable_paths, naming: volume.naming.clone() })
    }

    fn to_json(&self) -> serde_json::Value {
        let status = &self.verdict.status;
        let nodes = status.nodes.iter().map(|node| {
            json!({
                "id": node.id.to_string(),
                "path": text::escape(&node.path),
                "state": state_name(node.state),
                "bad_shares": count_for(node, &self.verdict.bad_shares),
                "unchecked_shares": count_for(node, &self.verdict.unchecked_shares),
            })
        });
        json!({
            "state": status.health.name(),
            "margin": status.margin,
            "checked_bytes": self.verdict.checked_bytes,
            "skipped_bytes": self.verdict.skipped_bytes,
            "repaired_bytes": self.verdict.repaired_bytes,
            "unreadable_bytes": self.verdict.unreadable_bytes,
            "unreadable_paths": self.unreadable_paths,
            "nodes": nodes.collect::<Vec<_>>(),
            "next": next_step(status, &self.naming).map(|step| step.command),
        })
    }

    fn to_text(&self) -> String {
        let Findings { checked_bytes, repaired_bytes, status, .. } = &self.verdict;
        let mut lines = vec![match repaired_bytes {
            0 => format!("Checked {}.", size(*checked_bytes)),
            _ => format!("Checked {} and rewrote {}.", size(*checked_bytes), size(*repaired_bytes)),
        }];
        if self.verdict.skipped_bytes > 0 {
            let skipped = size(self.verdict.skipped_bytes);
            lines.push(format!(
                "It went on from an interrupted scrub, which had checked {skipped}."
            ));
        }
        let findings = status.nodes.iter().filter_map(|node| self.finding(node));
        lines.extend(findings.map(|finding| page::paragraph(&finding, 2)));
        lines.push(page::paragraph(&format!("The volume is {}.", summary(status)), 0));
        if self.unreadable_paths.is_empty() {
            lines.extend(next_step(status, &self.naming).map(|step| step.for_screen()));
        } else {
            lines.push("Bring back any absent node. Failing that, restore or delete these:".into());
            lines.extend(self.unreadable_paths.iter().map(|path| format!("  {path}")));
        }
        lines.join("\n")
    }

    fn finding(&self, node: &NodeStatus) -> Option<String> {
        let path = text::escape(&node.path);
        let state = state_name(node.state);
        let bad = count_for(node, &self.verdict.bad_shares);
        let unchecked = count_for(node, &self.verdict.unchecked_shares);
        Some(match node.absence() {
            _ if bad > 0 => {
                format!("{path} had {}, and is now {state}", count(bad, "bad or missing share"))
            }
            Some(absence) => format!("{path} could not be checked: {absence}"),
            None if unchecked > 0 => format!(
                "{path} could not be reached for a while, which left {} unchecked. Run the \
                 command again",
                count(unchecked, "share")
            ),
            None if node.state == NodeState::Healthy => return None,
            None => format!("{path} is {state}"),
        })
    }
}

fn count_for(node: &NodeStatus, counts: &[(NodeId, u64)]) -> u64 {
    counts.iter().find(|(id, _)| *id == node.id).map_or(0, |(_, count)| *count)
}
