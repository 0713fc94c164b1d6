//! What a code promises and costs, in plain words.

use super::output::{self, count};
use crate::code::Design;

pub fn in_words(design: &Design) -> String {
    let code = design.stripes();
    let nodes = code.n();
    let losses = code.d() - 1;
    let secrecy = match design.t() {
        1 => "Any 1 node alone learns nothing about names or contents.".into(),
        many => format!("Any {many} nodes together learn nothing about names or contents."),
    };
    let safety = match losses {
        0 => "No node may be lost: every one is needed.".into(),
        _ => format!("Any {} may be lost.", count(losses, "node")),
    };
    let reading = format!("Reading one block touches {} of the {nodes} nodes.", code.r());
    let space = format!(
        "1 GiB of files takes {:.2} GiB in all, {:.2} GiB on each node.",
        nodes as f64 / code.k_d() as f64,
        1.0 / code.k_d() as f64
    );
    let mut rows = vec![("Secrecy", secrecy), ("Rests on", basis(design.compact).into())];
    if design.passphrase {
        rows.push(("Passphrase", WITH_PASSPHRASE.into()));
    }
    rows.extend([("Safety", safety), ("Reading", reading), ("Space", space)]);
    rows.push(("Code", in_letters(design)));
    let rows = rows.into_iter().map(|(topic, text)| vec![format!("  {topic}"), text]);
    output::table(&rows.collect::<Vec<_>>())
}

pub const WITH_PASSPHRASE: &str = "Without it, even all nodes open nothing, as long as AES holds.";

/// What keeps the data from t nodes.
pub fn basis(is_compact: bool) -> &'static str {
    match is_compact {
        true => "AES-256: the data is encrypted, and only its key is secret-shared.",
        false => "Randomness alone: every block is secret-shared.",
    }
}

pub fn in_letters(design: &Design) -> String {
    let (family, n, t, d) = (design.code.family(), design.n(), design.t(), design.d());
    let stripes = design.stripes();
    let (k_d, r) = (stripes.k_d(), stripes.r());
    match design.compact {
        true => {
            format!("compact with n = {n}, k = {k_d}, d = {d}; its key by {family} with t = {t}")
        }
        false => format!("{family} with n = {n}, k_D = {k_d}, t = {t}, r = {r}, d = {d}"),
    }
}
