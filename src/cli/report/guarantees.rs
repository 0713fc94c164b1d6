//! What a code promises and costs, in plain words.

use crate::cli::terminal::count;
use crate::code::{Design, Family};
use crate::volume::{Context, Result};

pub fn rows(design: &Design) -> Vec<(&'static str, String)> {
    let code = design.stripes();
    let nodes = code.n();
    let tolerance = code.d() - 1;
    let secrecy = match design.t() {
        1 => "Any 1 node alone learns nothing about names or contents.".into(),
        many => format!("Any {many} nodes together learn nothing about names or contents."),
    };
    let tolerance = match tolerance {
        0 => "No node may be lost: every one is needed.".into(),
        _ => format!("Any {} may be lost.", count(tolerance, "node")),
    };
    let reading = format!("Reading one block touches {} of the {nodes} nodes.", code.r());
    let space = format!(
        "1 GiB of files takes {:.2} GiB in all, {:.2} GiB on each node.",
        nodes as f64 / code.k_d() as f64,
        1.0 / code.k_d() as f64
    );
    let mut rows = vec![("Secrecy", secrecy), ("Tolerance", tolerance)];
    rows.push(("Rests on", basis(design.compact).into()));
    if design.passphrase {
        rows.push(("Passphrase", WITH_PASSPHRASE.into()));
    }
    rows.extend([("Reading", reading), ("Space", space)]);
    if design.code.family() != Family::default() {
        rows.push(("Code", design.code.family().to_string()));
    }
    rows
}

pub const WITH_PASSPHRASE: &str = "Without it, even all nodes open nothing, as long as AES holds.";

/// What keeps the data from t nodes.
pub fn basis(is_compact: bool) -> &'static str {
    match is_compact {
        true => "AES-256: the data is encrypted, and only its key is secret-shared.",
        false => "Randomness alone: every block is secret-shared.",
    }
}

pub fn design_of(stored: &[u8]) -> Result<Design> {
    Design::from_bytes(stored).to("read the volume's code")
}
