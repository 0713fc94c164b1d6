//! `secfs plan`: recommends a layout for some number of nodes, and compares it with others.

mod comparison;
mod figure;
mod table;

use std::path::PathBuf;

use crate::base::text;
use crate::cli::flags;
use crate::cli::terminal::output;
use crate::code::Parameters;
use crate::volume::{Context, Error, Result};
use comparison::Comparison;

#[derive(clap::Args)]
pub struct PlanArguments {
    /// The number of nodes
    #[arg(long, value_name = "N", required_unless_present = "plot")]
    nodes: Option<usize>,
    /// How many nodes together must learn nothing [default: as for init]
    #[arg(long, value_name = "NODES", requires = "nodes")]
    secrecy: Option<usize>,
    /// The tolerance: how many nodes may be lost [default: as for init]
    #[arg(long, value_name = "NODES", requires = "nodes")]
    tolerate: Option<usize>,
    /// Print JSON
    #[arg(long, requires = "nodes")]
    json: bool,
    /// Draw the upper and lower bound on the rate of long codes
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// The size q of the alphabet, for --plot
    #[arg(long, value_name = "Q", default_value_t = 2, requires = "plot", value_parser = clap::value_parser!(u32).range(2..))]
    alphabet: u32,
    /// The part t/n of the nodes that learns nothing, for --plot
    #[arg(long, value_name = "FRACTION", default_value_t = 0.01, requires = "plot", value_parser = fraction)]
    tau: f64,
}

fn fraction(text: &str) -> Result<f64, &'static str> {
    let value = text.parse().ok().filter(|value| (0.0..1.0).contains(value));
    value.ok_or("give a number that is at least 0 and below 1")
}

pub fn run(arguments: PlanArguments) -> Result<()> {
    let compare = |n| {
        let (secrecy, tolerate) = flags::default_guarantees(n);
        let secrecy = arguments.secrecy.unwrap_or(secrecy);
        let tolerate = arguments.tolerate.unwrap_or(tolerate);
        Comparison::new(Parameters { n, secrecy, tolerate }).map_err(Error::new)
    };
    let comparison = arguments.nodes.map(compare).transpose()?;
    if let Some(path) = &arguments.plot {
        // A slip of the shell's completion must not replace some other file.
        if !path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("svg")) {
            return Err(Error::usage("--plot writes SVG. Give a name that ends in .svg"));
        }
        let drawing =
            figure::draw(arguments.alphabet as usize, arguments.tau).to("draw the figure")?;
        std::fs::write(path, drawing).at("write", path)?;
        output::note(format_args!("Drew the bounds in {}.", text::path(path)));
    }
    match comparison {
        Some(comparison) if arguments.json => output::json(&comparison),
        Some(comparison) => output::line(table::render(&comparison)),
        None => Ok(()),
    }
}
