//! `secfs audit`: proves a volume's guarantees from its stored matrices.

mod coalition;

use std::path::PathBuf;

use serde_json::{Value, json};

use crate::cli::report::{design_of, guarantees};
use crate::cli::terminal::{count, output, page};
use crate::cli::volume::ReportFlags;
use crate::code::{Audit, Design, Proof, is_mds};
use crate::volume::{Error, Result};
use coalition::Coalition;

#[derive(clap::Args)]
pub struct AuditArguments {
    /// Print G and B
    #[arg(long)]
    matrices: bool,
    /// Say what these nodes together would learn
    #[arg(long, value_name = "DIR,...")]
    nodes: Vec<PathBuf>,
    #[command(flatten)]
    common: ReportFlags,
}

pub fn run(arguments: AuditArguments) -> Result<()> {
    let (status, _) = arguments.common.volume.status()?;
    let current = Proved::new(&status.code, arguments.matrices)?;
    let previous = status.migration.as_ref().filter(|migration| migration.old_code != status.code);
    let previous = previous.map(|it| Proved::new(&it.old_code, arguments.matrices)).transpose()?;
    let coalition = Coalition::named(&arguments.nodes, &status, &current.design)?;
    if coalition.is_some() && status.migration.is_some() {
        output::warning(
            "a reshape or refresh is under way, and the answer for --nodes covers only the data \
             that has been moved. Finish it, and ask again",
        );
    }
    if arguments.common.json {
        let mut report = current.to_json();
        report["previous"] = json!(previous.map(|previous| previous.to_json()));
        report["coalition"] = json!(coalition);
        return output::json(&report);
    }
    output::line(current.to_text("The volume's code"))?;
    if let Some(previous) = previous {
        output::line(previous.to_text("\nThe code of the data that is yet to be reshaped"))?;
    }
    if let Some(coalition) = coalition {
        output::line(format_args!("\n{}", coalition.to_text(&current.design)))?;
    }
    Ok(())
}

/// A stored code that has passed its audit.
struct Proved {
    design: Design,
    audit: Audit,
    with_matrices: bool,
}

impl Proved {
    fn new(stored: &[u8], with_matrices: bool) -> Result<Self> {
        let design = design_of(stored)?;
        let refuse = |problem: &dyn std::fmt::Display| {
            Error::new(format!(
                "{problem}. Do not rely on this volume: copy its files to a new one with `secfs extract`"
            ))
        };
        let audit = design.code.audit().map_err(|error| refuse(&error))?;
        if design.compact && !is_mds(&design.stripes().generator()).map_err(|it| refuse(&it))? {
            return Err(refuse(&"the code of the data has not the distance that it should"));
        }
        Ok(Self { design, audit, with_matrices })
    }

    fn to_json(&self) -> Value {
        let Self { design, audit, .. } = self;
        let code = &design.code;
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
        let stripes = design.stripes();
        let data = json!({"k": stripes.k_d(), "r": stripes.r(), "d": stripes.d()});
        report["compact"] = json!(design.compact.then_some(data));
        report["passphrase"] = json!(design.passphrase);
        if self.with_matrices {
            report["g"] = json!(code.generator());
            report["b"] = json!(code.access_structure());
        }
        report
    }

    /// What the figures of the code mean for the data.
    fn cipher_text(&self) -> String {
        let design = &self.design;
        let mut text = format!(
            "\nSecrecy rests on {}",
            guarantees::basis(design.compact).replace("Random", "random")
        );
        if design.compact {
            text += &format!(
                "\nThe figures above prove the sharing of that key. No audit can prove AES.\nThe data \
                 has a code of its own, which is proved to be MDS: any {} of the {} nodes give it.",
                design.stripes().k_d(),
                design.n()
            );
        }
        if design.passphrase {
            text += "\nThe passphrase adds a second lock. It rests on AES, X25519 and the passphrase \
                     itself, none of which an audit can prove.";
        }
        text
    }

    fn to_text(&self, title: &str) -> String {
        let Audit { t, t_proof, d, d_proof, r, column_weights, balanced } = &self.audit;
        let design = &self.design;
        let code = &design.code;
        let balance = if *balanced {
            "balanced"
        } else {
            "not balanced within a stripe; rotation evens the load"
        };
        let weights: Vec<String> = column_weights.iter().map(usize::to_string).collect();
        let rows = [
            ("Secrecy", format!("t = {t}: G_S has dual distance {}, by {t_proof}", t + 1)),
            (
                "Tolerance",
                format!("d = {d}: any {} may be lost, by {d_proof}", count(d - 1, "node")),
            ),
            ("Recovery", "G·Bᵀ = (I; 0), by multiplication".to_owned()),
            ("Reading", format!("r = {r}: the weight of B's heaviest row")),
            ("Balance", format!("B's columns weigh {}: {balance}", weights.join(" "))),
        ];
        let table = page::table(&rows.map(|(topic, text)| vec![format!("  {topic}"), text]));
        let title = if design.compact { format!("{title} for its key") } else { title.into() };
        let (family, n, k_d) = (code.family(), code.n(), code.k_d());
        let mut text = format!(
            "{title}, {family} with n = {n}, k_D = {k_d}, t = {}, r = {}, d = {}, passes. Every \
             result is exact.\n{table}",
            code.t(),
            code.r(),
            code.d()
        );
        text += &self.cipher_text();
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
