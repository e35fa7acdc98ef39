//! `tidegate replay`

use std::io::{self, Write};
use std::path::PathBuf;

use clap::Args;

use super::common::Additions;
use super::{Error, print_problems};
use crate::config::{Origin, Source};
use crate::replay::report::Report;
use crate::replay::{
    Coverage, Engine, HostFinder, Merge, Reorder, Wanted, in_order, input, report,
};

#[derive(Args)]
pub struct Replay {
    /// The config file
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// Access logs, plain or gzip. With none, or with -, standard input
    #[arg(value_name = "LOG")]
    logs: Vec<PathBuf>,
    /// The host of the lines that name none, if the config has several
    #[arg(long, value_name = "NAME[:PORT]")]
    host: Option<String>,
    #[command(flatten)]
    additions: Additions,
    /// How many lines are held back to be put in order of time
    #[arg(long, value_name = "LINES", default_value_t = 100_000)]
    reorder: usize,
    /// How many keys of each rule are followed for the report
    #[arg(long, value_name = "KEYS", default_value_t = 1_000_000)]
    max_keys: usize,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Replay {
    pub fn execute(self) -> Result<(), Error> {
        let source = Source { origin: Origin::File(self.config), flags: self.additions.into() };
        let mut config = source.load().map_err(Error::Config)?;
        print_problems(&config.warnings);
        let coverage = Coverage::take_over(&mut config)?;
        let hosts = HostFinder::new(&config, self.host.as_deref())?;
        let mut engine = Engine::new(&config, &coverage, hosts, self.max_keys);

        let (inputs, progress) = input::open_all(&self.logs)?;
        let mut merge = Merge::new(inputs, Wanted::new(&config));
        in_order(&mut merge, Reorder::new(self.reorder), |record| engine.replay(record))?;
        progress.finish_and_clear();

        let report = Report::new(&config, &coverage, engine.finish(), merge.errors);
        let mut out = io::BufWriter::new(io::stdout().lock());
        match self.json {
            true => report.write_json(&mut out)?,
            false => report.write_text(&mut out)?,
        }
        out.flush()?;
        for warning in &report.warnings {
            writeln!(io::stderr(), "tidegate: {}", report::printable(warning))?;
        }
        match report.read_nothing() {
            true => Err(Error::Message(
                "no line could be read; replay takes common and combined logs, Caddy's JSON and Tidegate's own"
                    .into(),
            )),
            false => Ok(()),
        }
    }
}
