//! The comparison as text.

use super::comparison::{Baseline, Candidate, Compact, Comparison, Limits};
use crate::cli::output::{self, count};

const LEGEND: &str = "\
t nodes learn nothing; one block is read from r; usable is the part of the space that holds data.
Rotation evens the load of unbalanced codes too. The gap is how many more data blocks a stripe the
bounds leave room for, at the code's own t, losses and alphabet.";

pub fn render(comparison: &Comparison) -> String {
    let Comparison { n, secrecy, tolerate, recommendation: best, .. } = comparison;
    let heading = ["family", "t", "losses", "r", "k_D", "usable", "balanced", "MDS subcode", "gap"];
    let mut rows = vec![heading.map(String::from).to_vec()];
    rows.extend(comparison.codes.iter().map(code_row));
    rows.extend([vec![], compact_row(&comparison.compact)]);
    rows.extend(comparison.baselines.iter().map(baseline_row));
    if !comparison.alternatives.is_empty() {
        rows.extend([vec![], vec!["other choices:".to_owned()]]);
        rows.extend(comparison.alternatives.iter().map(code_row));
    }
    let mut parts = vec![
        format!(
            "{n} nodes, of which any {secrecy} must learn nothing and any {tolerate} may be lost:"
        ),
        output::table(&rows),
        LEGEND.to_owned(),
    ];
    if !comparison.unfit.is_empty() {
        parts.push(format!("No code for these parameters: {}.", comparison.unfit.join(", ")));
    }
    parts.push(limits_table(&comparison.bounds, best));
    parts.push(format!(
        "Recommended: {}. It stores the most, and reads a block from {}.\n  {}",
        best.family,
        count(best.r, "node"),
        best.command
    ));
    parts.push(format!(
        "With --compact, {} of the space holds data, and a block is read from 1 node. Its secrecy \
         rests\non AES, where that of the codes rests on randomness alone. There is still no key to keep.\n  {}",
        percent(comparison.compact.rate),
        comparison.compact.command
    ));
    parts.join("\n\n")
}

fn percent(part: f64) -> String {
    format!("{:.1}%", 100.0 * part)
}

fn code_row(code: &Candidate) -> Vec<String> {
    let answer = |yes| if yes { "yes" } else { "no" }.to_owned();
    let mut row = vec![code.family.to_owned()];
    row.extend([code.t, code.tolerate, code.r, code.k_d].map(|number| number.to_string()));
    row.extend([percent(code.rate), answer(code.balanced), answer(code.mds_subcode)]);
    row.push((code.k_d_bound - code.k_d).to_string());
    row
}

fn compact_row(compact: &Compact) -> Vec<String> {
    let mut row = vec!["--compact".to_owned()];
    row.extend(
        [compact.t, compact.tolerate, compact.r, compact.k].map(|number| number.to_string()),
    );
    row.push(percent(compact.rate));
    row
}

fn baseline_row(baseline: &Baseline) -> Vec<String> {
    let mut row = vec![format!("({})", baseline.name)];
    row.extend([baseline.t, baseline.tolerate, baseline.r].map(|number| number.to_string()));
    row.extend(["-".to_owned(), percent(baseline.rate)]);
    row
}

fn limits_table([bytes, bits]: &[Limits; 2], best: &Candidate) -> String {
    let row =
        |label: String, cell: &dyn Fn(&Limits) -> String| vec![label, cell(bytes), cell(bits)];
    let mut rows = vec![row("bound".to_owned(), &|limits| format!("q = {}", limits.q))];
    rows.extend(bytes.k_d.keys().rev().map(|inner| {
        let cell =
            |limits: &Limits| format!("k_D ≤ {}, d ≤ {}", limits.k_d[inner], limits.d[inner]);
        row(inner.clone(), &cell)
    }));
    let reached = |limits: &Limits| format!("usable ≥ {}", percent(limits.random_coding_rate));
    rows.push(row("random coding (n → ∞)".to_owned(), &reached));
    let possible = |limits: &Limits| format!("usable ≤ {}", percent(limits.mrrw_rate));
    rows.push(row("MRRW (n → ∞)".to_owned(), &possible));
    format!(
        "{}\nd is bounded for k_D = {}. The capacity k_D/(k_D + t), with no losses, is {}.\n\
         The last two rows are for long codes with the same t/n and d/n; a short one can beat them.",
        output::table(&rows),
        best.k_d,
        percent(best.capacity)
    )
}
