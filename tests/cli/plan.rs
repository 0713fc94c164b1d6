//! `secfs plan`.

use serde_json::{Value, json};

use crate::common::{Scratch, Volume, run, secfs};

fn plan(flags: &str) -> Value {
    run(&mut secfs(&format!("plan --json {flags}"))).succeeds().json()
}

#[test]
fn six_nodes_give_the_papers_example_beside_shamir_and_replication() {
    let plan = plan("--nodes 6");
    let best = &plan["recommendation"];
    assert_eq!(json!([best["family"], best["k_d"], best["t"], best["r"]]), json!(["grs", 2, 2, 3]));
    assert_eq!(json!([best["tolerate"], best["k_d_bound"], best["capacity"]]), json!([2, 2, 0.5]));
    assert_eq!(plan["unfit"], json!(["cyclic", "reed-muller", "random"]));
    let baselines = json!([
        {"name": "shamir", "t": 2, "tolerate": 3, "r": 3, "rate": 1.0 / 6.0},
        {"name": "replication", "t": 0, "tolerate": 2, "r": 1, "rate": 1.0 / 3.0},
    ]);
    assert_eq!(plan["baselines"], baselines);
    let binary = json!({"singleton": 2, "hamming": 1, "plotkin": 1, "griesmer": 1});
    assert_eq!(plan["bounds"][1]["k_d"], binary);
    run(&mut secfs("plan --nodes 6"))
        .succeeds()
        .prints("(shamir)")
        .prints("secfs init --code grs --secrecy 2 --tolerate 2 DIR1 DIR2 DIR3 DIR4 DIR5 DIR6\n");
}

#[test]
fn every_line_for_init_gives_the_code_of_its_row() {
    let plan = plan("--nodes 8 --secrecy 1 --tolerate 1");
    let rows =
        || ["codes", "alternatives"].into_iter().flat_map(|key| plan[key].as_array().unwrap());
    assert_eq!(rows().count(), 10);
    for row in rows() {
        let line = row["command"].as_str().unwrap().strip_prefix("secfs init").unwrap();
        let code = &Volume::new(8, line.split_once("DIR1").unwrap().0).status()["code"];
        assert!(
            ["family", "k_d", "t", "r"].iter().all(|key| code[key] == row[key]),
            "{code} {row}"
        );
    }
}

#[test]
fn the_figure_has_the_papers_points_and_is_the_one_in_the_docs() {
    let scratch = Scratch::new();
    let draw = |flags: &str| {
        run(secfs(&format!("plan --plot a.svg {flags}")).current_dir(&*scratch)).succeeds();
        std::fs::read_to_string(scratch.join("a.svg")).unwrap()
    };
    let figure = draw("");
    assert!(figure.contains("A = (0, 0.990), C = (0.495, 0)"));
    assert!(figure.contains("B = (0, 0.919), D = (0.334, 0)"));
    assert!(
        figure == include_str!("../../docs/bounds.svg"),
        "run: secfs plan --plot docs/bounds.svg"
    );
    assert!(draw("--alphabet 4 --tau 0.2").contains("A = (0, 0.800), C = (0.600, 0)"));
    assert!(draw("--tau 0.9").contains("B = (0, 0.000), D = (0.000, 0)"));
}

#[test]
fn bad_input_is_explained_and_writes_nothing() {
    let scratch = Scratch::new();
    let cases = [
        ("", 2, "--nodes"),
        ("--nodes 65 --plot a.svg", 1, "2 to 64 nodes"),
        ("--nodes 0", 1, "2 nodes with --secrecy 1 --tolerate 0"),
        ("--nodes 6 --secrecy 0", 1, "at least 1"),
        ("--nodes 6 --secrecy 4", 1, "6 nodes with --secrecy 3 --tolerate 2"),
        ("--nodes 6 --tolerate 18446744073709551615", 1, "less than the number of nodes"),
        ("--nodes 6 --tau 0.1", 2, "--plot"),
        ("--plot a.svg --tau NaN", 2, "below 1"),
        ("--plot a.svg --alphabet 1", 2, "--alphabet"),
        ("--plot a.png", 2, "ends in .svg"),
        ("--plot missing/a.svg", 1, "cannot write missing/a.svg"),
    ];
    for (flags, code, complaint) in cases {
        run(secfs(&format!("plan {flags}")).current_dir(&*scratch))
            .exits(code)
            .complains(complaint);
    }
    assert_eq!(std::fs::read_dir(&*scratch).unwrap().count(), 0);
}
