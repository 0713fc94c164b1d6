//! `secfs forget`

use crate::base::text;
use crate::cli::terminal::{output, progress};
use crate::cli::volume::names;
use crate::volume::{Book, Error, Result, VolumeName};

#[derive(clap::Args)]
pub struct ForgetArguments {
    /// As `secfs list` shows it
    #[arg(value_name = "NAME", value_parser = VolumeName::parse)]
    name: VolumeName,
}

pub fn run(ForgetArguments { name }: ForgetArguments) -> Result<()> {
    let book = Book::of_this_user();
    let entry = book.get(&name).ok().flatten();
    progress::begin_change()?;
    if !book.remove(&name)? {
        return Err(Error::new(names::unknown(name.to_string().as_ref())));
    }
    let words = entry.map_or("DIR...".into(), |entry| text::quote_paths(entry.nodes));
    output::line(format_args!(
        "The name is gone, and the nodes are as they were. To have it back:\n  secfs import --name \
         {name} {words}"
    ))
}
