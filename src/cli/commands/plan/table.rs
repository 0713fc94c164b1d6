//! The comparison as text: the recommendation, the choices in plain words, and then the bounds.

use super::comparison::{CandidateCode, Comparison, Limits};
use crate::cli::terminal::{count, page};

const LEGEND: &str = "The secrecy is how many nodes together learn nothing, and the tolerance is how \
    many may be lost. The space is what 1 GiB of files takes on all nodes together. The rows in \
    brackets are what you would have without secfs.";

const TERMS: &str = "t is the secrecy and r the nodes that a read asks. A stripe has k_D data blocks, \
    and a code of distance d has the tolerance d - 1. \
    Rotation evens the load of unbalanced codes too. The gap is how many more data blocks the \
    bounds leave room for, at the code's own secrecy, tolerance and alphabet q.";

pub fn render(comparison: &Comparison) -> String {
    let mut parts = recommendation(comparison);
    parts.extend([choices(comparison), page::paragraph(LEGEND, 0)]);
    parts.push("For those who know coding theory:".into());
    parts.extend([codes(comparison), page::paragraph(TERMS, 0)]);
    if !comparison.unfit.is_empty() {
        parts.push(format!("No code for these parameters: {}.", comparison.unfit.join(", ")));
    }
    parts.push(limits(&comparison.bounds, &comparison.recommendation));
    parts.join("\n\n")
}

fn recommendation(comparison: &Comparison) -> Vec<String> {
    let Comparison { n, recommendation: best, compact, .. } = comparison;
    let secrecy = match best.t {
        1 => "No node alone learns anything".into(),
        many => format!("Any {many} nodes together learn nothing"),
    };
    let tolerance = match best.tolerate {
        0 => "none may be lost".into(),
        some => format!("any {some} may be lost"),
    };
    let promise = format!(
        "{secrecy}, and {tolerance}. 1 GiB of files takes {}, and a block is read from {}.",
        space(best.rate),
        count(best.r, "node")
    );
    let alternative = format!(
        "With --compact it takes {}. The secrecy then rests on AES, and not on randomness alone. \
         There is still no key to keep:",
        space(compact.rate)
    );
    vec![
        format!("Recommended for {n} nodes:\n{}", page::command(&best.command)),
        page::paragraph(&promise, 0),
        format!("{}\n{}", page::paragraph(&alternative, 0), page::command(&compact.command)),
    ]
}

fn space(rate: f64) -> String {
    format!("{:.2} GiB", 1.0 / rate)
}

fn percent(part: f64) -> String {
    format!("{:.1}%", 100.0 * part)
}

fn choices(comparison: &Comparison) -> String {
    let Comparison { recommendation: best, compact, .. } = comparison;
    let row = |name: String, [secrecy, tolerance, reads]: [usize; 3], rate| {
        vec![name, secrecy.to_string(), tolerance.to_string(), space(rate), count(reads, "node")]
    };
    let code_row =
        |name, code: &CandidateCode| row(name, [code.t, code.tolerate, code.r], code.rate);
    let mut rows = page::heading(["CHOICE", "SECRECY", "TOLERANCE", "SPACE", "A READ ASKS"]);
    rows.push(code_row("recommended".into(), best));
    rows.push(row("--compact".into(), [compact.t, compact.tolerate, compact.r], compact.rate));
    for code in &comparison.alternatives {
        let name = match (code.family, code.t == comparison.secrecy) {
            ("grs", true) => format!("--tolerate {}", code.tolerate),
            ("grs", false) => format!("--secrecy {}", code.t),
            (family, _) => format!("--code {family}"),
        };
        rows.push(code_row(name, code));
    }
    for other in &comparison.baselines {
        rows.push(row(format!("({})", other.name), [other.t, other.tolerate, other.r], other.rate));
    }
    page::table(&rows)
}

fn codes(comparison: &Comparison) -> String {
    let answer = |yes| if yes { "yes" } else { "no" }.to_owned();
    let mut rows =
        page::heading(["CODE", "t", "d", "r", "k_D", "RATE", "BALANCED", "MDS SUBCODE", "GAP"]);
    for code in comparison.codes.iter().chain(&comparison.alternatives) {
        let mut row = vec![code.family.to_owned()];
        row.extend([code.t, code.tolerate + 1, code.r, code.k_d].map(|it| it.to_string()));
        row.extend([percent(code.rate), answer(code.balanced), answer(code.mds_subcode)]);
        row.push((code.k_d_bound - code.k_d).to_string());
        rows.push(row);
    }
    page::table(&rows)
}

fn limits([bytes, bits]: &[Limits; 2], best: &CandidateCode) -> String {
    let row =
        |label: String, cell: &dyn Fn(&Limits) -> String| vec![label, cell(bytes), cell(bits)];
    let mut rows = vec![row("BOUND".to_owned(), &|limits| format!("q = {}", limits.q))];
    rows.extend(bytes.k_d.keys().rev().map(|inner| {
        let cell =
            |limits: &Limits| format!("k_D ≤ {}, d ≤ {}", limits.k_d[inner], limits.d[inner]);
        row(inner.clone(), &cell)
    }));
    let reached = |limits: &Limits| format!("rate ≥ {}", percent(limits.random_coding_rate));
    rows.push(row("random coding (n → ∞)".to_owned(), &reached));
    let possible = |limits: &Limits| format!("rate ≤ {}", percent(limits.mrrw_rate));
    rows.push(row("MRRW (n → ∞)".to_owned(), &possible));
    let remarks = format!(
        "d is bounded for k_D = {}. The capacity k_D/(k_D + t), with no tolerance, is {}. The last \
         two rows are for long codes with the same t/n and d/n; a short one can beat them.",
        best.k_d,
        percent(best.capacity)
    );
    format!("{}\n\n{}", page::table(&rows), page::paragraph(&remarks, 0))
}
