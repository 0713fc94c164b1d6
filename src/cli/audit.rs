//! `secfs audit`: proves a volume's guarantees from its stored matrices.

mod coalition;

use std::path::PathBuf;

use serde_json::{Value, json};

use super::exit::Exit;
use super::guarantees::in_letters;
use super::output::{self, count};
use super::volume::{VolumeArgument, code_of};
use crate::code::{Audit, Code, Proof};
use crate::volume::{Error, Result};
use coalition::Coalition;

#[derive(clap::Args)]
pub struct Arguments {
    /// Print G and B
    #[arg(long)]
    matrices: bool,
    /// Say what these nodes together would learn
    #[arg(long, value_name = "DIR,...")]
    nodes: Vec<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    volume: VolumeArgument,
}

pub fn run(arguments: Arguments) -> Result<Exit> {
    let (status, _) = arguments.volume.status()?;
    let current = Proved::new(&status.code, arguments.matrices)?;
    let previous = status.migration.as_ref().filter(|migration| migration.old_code != status.code);
    let previous = previous.map(|it| Proved::new(&it.old_code, arguments.matrices)).transpose()?;
    let coalition = Coalition::named(&arguments.nodes, &status, &current.code)?;
    if coalition.is_some() && status.migration.is_some() {
        output::warning(
            "a reshape or refresh is under way, and the answer for --nodes covers only the data \
             that has been moved. Finish it, and ask again",
        );
    }
    if arguments.json {
        let mut report = current.to_json();
        report["previous"] = json!(previous.map(|previous| previous.to_json()));
        report["coalition"] = json!(coalition);
        output::json(&report)?;
    } else {
        output::line(current.to_text("The volume's code"))?;
        if let Some(previous) = previous {
            output::line(previous.to_text("\nThe code of the data that is yet to be reshaped"))?;
        }
        if let Some(coalition) = coalition {
            output::line(format_args!("\n{}", coalition.to_text(&current.code)))?;
        }
    }
    Ok(Exit::Done)
}

/// A stored code that has passed its audit.
struct Proved {
    code: Code,
    audit: Audit,
    with_matrices: bool,
}

impl Proved {
    fn new(stored: &[u8], with_matrices: bool) -> Result<Self> {
        let code = code_of(stored)?;
        let audit = code.audit().map_err(|error| {
            Error::new(format!(
                "{error}. Do not rely on this volume: copy its files to a new one with `secfs extract`"
            ))
        })?;
        Ok(Self { code, audit, with_matrices })
    }

    fn to_json(&self) -> Value {
        let Self { code, audit, .. } = self;
        let name = |proof| match proof {
            Proof::Cauchy => "cauchy",
            Proof::ReedMuller => "reed-muller",
            Proof::Enumeration => "enumeration",
        };
        let mut report = json!({
            "family": code.family().name(), "n": code.n(), "k_d": code.k_d(), "k_s": code.k_s(),
            "t": audit.t, "t_proof": name(audit.t_proof),
            "d": audit.d, "d_proof": name(audit.d_proof),
            "r": audit.r, "column_weights": audit.column_weights, "balanced": audit.balanced,
        });
        if self.with_matrices {
            report["g"] = json!(code.generator());
            report["b"] = json!(code.access_structure());
        }
        report
    }

    fn to_text(&self, title: &str) -> String {
        let Self {
            code, audit: Audit { t, t_proof, d, d_proof, r, column_weights, balanced }, ..
        } = self;
        let balance = if *balanced {
            "balanced"
        } else {
            "not balanced within a stripe; rotation evens the load"
        };
        let weights: Vec<String> = column_weights.iter().map(usize::to_string).collect();
        let rows = [
            ("Secrecy", format!("t = {t}: G_S has dual distance {}, by {t_proof}", t + 1)),
            ("Safety", format!("d = {d}: any {} may be lost, by {d_proof}", count(d - 1, "node"))),
            ("Recovery", "G·Bᵀ = (I; 0), by multiplication".to_owned()),
            ("Reading", format!("r = {r}: the weight of B's heaviest row")),
            ("Balance", format!("B's columns weigh {}: {balance}", weights.join(" "))),
        ];
        let table = output::table(&rows.map(|(topic, text)| vec![format!("  {topic}"), text]));
        let mut text =
            format!("{title}, {}, passes. Every result is exact.\n{table}", in_letters(code));
        if self.with_matrices {
            let g = code.generator();
            let b = code.access_structure();
            text += "\n\nEntries are in GF(2^8) modulo 0x11d, in hexadecimal.";
            for (name, rows) in [("G_D", &g[..code.k_d()]), ("G_S", &g[code.k_d()..]), ("B", &b)] {
                text += &format!("\n{name}");
                for row in rows {
                    text += "\n ";
                    text.extend(row.iter().map(|entry| format!(" {entry:02x}")));
                }
            }
        }
        text
    }
}
