//! What a code promises and costs, in plain words.

use super::output::{self, count};
use crate::code::Code;

pub fn in_words(code: &Code) -> String {
    let nodes = code.n();
    let losses = code.d() - 1;
    let secrecy = match code.t() {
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
    let rows = [
        ("Secrecy", secrecy),
        ("Safety", safety),
        ("Reading", reading),
        ("Space", space),
        ("Code", in_letters(code)),
    ];
    output::table(&rows.map(|(topic, text)| vec![format!("  {topic}"), text]))
}

pub fn in_letters(code: &Code) -> String {
    let family = code.family();
    let n = code.n();
    let k_d = code.k_d();
    format!(
        "{family} with n = {n}, k_D = {k_d}, t = {}, r = {}, d = {}",
        code.t(),
        code.r(),
        code.d()
    )
}
