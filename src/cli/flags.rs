//! The flags that several commands take.

use clap::builder::{PathBufValueParser, PossibleValuesParser, TypedValueParser};

use crate::code::{Code, Family};
use crate::volume::options::parse_entropy;
use crate::volume::{EntropySource, Error, Result, Rewind, StoredState};

#[derive(clap::Args)]
pub struct LayoutFlags {
    /// How many nodes together learn nothing
    #[arg(long, value_name = "NODES")]
    secrecy: Option<usize>,
    /// The tolerance: how many nodes may be lost
    #[arg(long, value_name = "NODES")]
    tolerate: Option<usize>,
    /// The family of codes; `secfs plan` compares them
    #[arg(long, value_name = "FAMILY", value_parser = family_parser())]
    code: Option<Family>,
    /// Where the search of `--code random` starts. It picks public matrices, and is no secret
    #[arg(long, value_name = "NUMBER")]
    seed: Option<u64>,
}

/// The secrecy and the tolerance of a new volume for which none are given.
pub fn default_guarantees(nodes: usize) -> (usize, usize) {
    ((nodes / 3).max(1), nodes / 3)
}

fn family_parser() -> impl TypedValueParser<Value = Family> {
    PossibleValuesParser::new(Family::ALL.iter().map(|family| family.name()))
        .try_map(|name| name.parse::<Family>())
}

impl LayoutFlags {
    pub fn for_new_volume(&self, nodes: usize) -> Result<Code> {
        let (secrecy, tolerate) = default_guarantees(nodes);
        self.build(Family::default(), nodes, secrecy, tolerate)
    }

    /// What is not given stays as in `current`.
    pub fn for_reshape(&self, current: &Code, nodes: usize) -> Result<Code> {
        let unchanged = nodes == current.n()
            && self.secrecy.is_none_or(|secrecy| secrecy == current.t())
            && self.tolerate.is_none_or(|tolerate| tolerate == current.d() - 1)
            && self.code.is_none_or(|family| family == current.family())
            && self.seed.is_none();
        if unchanged {
            return Ok(current.clone());
        }
        self.build(current.family(), nodes, current.t(), current.d() - 1)
    }

    fn build(&self, family: Family, nodes: usize, secrecy: usize, tolerate: usize) -> Result<Code> {
        let family = self.code.unwrap_or(family);
        if self.seed.is_some() && family != Family::Random {
            return Err(Error::usage(
                "--seed belongs to `--code random`. Add that, or leave it out",
            ));
        }
        let secrecy = self.secrecy.unwrap_or(secrecy);
        let tolerate = self.tolerate.unwrap_or(tolerate);
        let code = Code::with_seed(family, nodes, secrecy, tolerate, self.seed.unwrap_or(0))
            .map_err(Error::new)?;
        code.audit().map_err(Error::new)?;
        Ok(code)
    }
}

#[derive(Clone, Default, clap::Args)]
pub struct EntropyFlag {
    /// The source of randomness for shares: `default` (a generator that the system reseeds), `os`
    /// (the system's own, for every stripe), or the path of a device
    #[arg(long, value_name = "SOURCE", value_parser = PathBufValueParser::new().try_map(parse_entropy))]
    pub entropy: Option<EntropySource>,
}

impl EntropyFlag {
    pub fn source(&self) -> EntropySource {
        self.entropy.clone().unwrap_or_default()
    }
}

#[derive(clap::Args)]
pub struct RewindFlag {
    /// Take the newest state that these nodes can open, or the one that `secfs rewind --list`
    /// numbers STATE, even if a newer one exists
    #[arg(long, value_name = "STATE", require_equals = true)]
    rewind: Option<Option<u64>>,
}

impl RewindFlag {
    pub fn wanted(&self) -> Option<Rewind> {
        self.rewind.map(|state| state.map_or(Rewind::Newest, Rewind::To))
    }

    /// Says which state was taken, if one was asked for.
    pub fn warning(&self, state: impl FnOnce() -> StoredState) -> Option<String> {
        self.wanted().map(|_| format!("this is {}. Later changes are not in it", state()))
    }
}
