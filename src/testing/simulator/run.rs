//! One seed: a volume, a random sequence of steps, and an ending.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{Debug, Display};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::budget::{Budget, CODES};
use super::client::Client;
use super::dice::Dice;
use super::disk::Disk;
use super::faults::DAMAGES;
use super::process::Process;
use super::world::{Event, Meanwhile, NodeKind, Place, World, survive};
use super::{ensure, fail};
use crate::code::{Code, Design};
use crate::fs::{self, Filesystem};
use crate::store::{self, Options, Rewind, ScrubStart, StagingPolicy, Store};
use crate::testing::model::Operation;
use crate::testing::passphrase;

const STEPS: usize = 36;
/// The warnings by which a mount says that it may not show all that is stored.
const OUTDATED: [&str; 2] = ["a newer state may exist", "to give their key"];
/// A volume draws the kind of each node from one of these.
const MIXES: [&[NodeKind]; 7] = {
    use NodeKind::{Disk, DiskThatOverwrites, Gateway, Store};
    [
        &[DiskThatOverwrites],
        &[DiskThatOverwrites],
        &[Disk, DiskThatOverwrites],
        &[Disk, DiskThatOverwrites, DiskThatOverwrites, Store],
        &[DiskThatOverwrites, Store, Gateway],
        &[Store],
        &[Store, Gateway],
    ]
};

pub struct Run {
    pub world: World,
    pub dice: Dice,
    pub client: Arc<Mutex<Client>>,
    /// The one that has the volume mounted.
    pub process: Option<Process>,
    /// The directories that the user names.
    pub given: Vec<usize>,
    pub budget: Budget,
    pub backups: BTreeMap<usize, Disk>,
    /// Old copies of nodes that were rebuilt elsewhere. They are not among the given directories.
    pub shelved: Vec<usize>,
    /// Directories that show the headers of another node, until the administrator empties them.
    pub posers: BTreeSet<usize>,
    pub options: Options,
    kinds: &'static [NodeKind],
    has_page_cache: bool,
}

/// The name of an error's innermost variant.
pub fn variant(error: &impl Debug) -> String {
    let text = format!("{error:?}").replace("Store(", "").replace("Shares(", "");
    text.chars().take_while(char::is_ascii_alphabetic).collect()
}

impl Run {
    /// The seed picks the code, unless one is given.
    pub fn new(world: World, seed: u64, code: Option<&Code>) -> Self {
        let mut dice = Dice::new(!seed);
        let options = Options {
            object_bytes: dice.pick(&[4 << 10, 16 << 10, 48 << 10]),
            deadline: Duration::from_secs(dice.pick(&[2, 5])),
            ..Options::default()
        };
        let code = code.cloned().map_or_else(|| dice.pick(&CODES), Design::from);
        let mut run = Self {
            client: Arc::new(Mutex::new(Client::new(seed))),
            budget: Budget { codes: vec![code.clone()], ..Budget::default() },
            process: None,
            given: Vec::new(),
            backups: BTreeMap::new(),
            shelved: Vec::new(),
            posers: BTreeSet::new(),
            kinds: &[NodeKind::Disk],
            has_page_cache: false,
            world,
            dice,
            options,
        };
        run.given = (0..code.n()).map(|_| run.new_place()).collect();
        let process = Process::new(&run.world);
        let (sites, recipients) = (process.sites(&run.given), Some(passphrase::recipients()));
        Filesystem::create(&process.env, &sites, &code, recipients, (0, 0)).unwrap();
        for feature in code.features() {
            run.world.count(&format!("feature: {feature}"));
        }
        run.world.count(&format!("family: {}", code.code.family()));
        run
    }

    /// Gives some volumes the format of the first release, some slow uplinks, some journal files,
    /// some many folders, and some small nodes. Each node gets a profile.
    fn vary(&mut self) {
        if !self.budget.codes[0].encrypts() && self.dice.one_in(4) && self.mount() {
            self.store().downgrade().unwrap();
            self.close();
        }
        if !self.dice.one_in(3) {
            let burst = self.dice.pick(&[1, 1, 2, 4]);
            let room_bytes = self.dice.pick(&[48 << 10, 96 << 10, 192 << 10]);
            self.options.staging = Some(StagingPolicy { burst, room_bytes });
        }
        self.kinds = self.dice.pick(&MIXES);
        self.has_page_cache = self.dice.one_in(3);
        for number in self.given.clone() {
            let Place { kind, is_cached, .. } = self.draw_place();
            let place = &mut self.world.lock().places[number];
            (place.kind, place.is_cached) = (kind, is_cached);
        }
        self.options.largest_piece_bytes = self.dice.pick(&[4 << 10, 16 << 10, 1 << 20]);
        self.options.least_run_bytes = self.dice.pick(&[4 << 10, 4 << 10, 128 << 10]);
        self.options.lists_later = self.dice.one_in(2);
        if self.dice.one_in(40) {
            let rate = self.dice.pick(&[20_000, 50_000]);
            let all = self.dice.one_in(2);
            for place in &self.given[..if all { self.given.len() } else { 1 }] {
                let place = &mut self.world.lock().places[*place];
                place.uplink = Some(rate);
                (place.kind, place.is_cached) =
                    (self.dice.pick(&[NodeKind::Store, NodeKind::Gateway]), false);
            }
        }
        if self.dice.one_in(10) && self.mount() {
            let room = self.dice.pick(&[112 << 10, 160 << 10]);
            self.shrink_nodes(room);
        }
    }

    fn draw_place(&mut self) -> Place {
        let kind = self.dice.pick(self.kinds);
        let is_cached = self.has_page_cache && !kind.profile().is_billed;
        Place { invited: true, kind, is_cached, ..Place::default() }
    }

    pub fn new_place(&mut self) -> usize {
        let place = self.draw_place();
        let places = &mut self.world.lock().places;
        places.push(place);
        places.len() - 1
    }

    pub fn run(&mut self) {
        self.vary();
        for _ in 0..STEPS {
            let survived = survive(|| self.step());
            self.end_step();
            if survived.is_none() {
                self.after_crash();
            }
        }
        self.world.lock().coming = None;
        self.end();
    }

    pub fn end_step(&mut self) {
        let mut world = self.world.lock();
        world.meanwhile = None;
        for (number, place) in world.places.iter_mut().enumerate() {
            // The reserve is there to prevent this. But a node that has missed deletions holds more.
            let has_overflowed = std::mem::take(&mut place.has_overflowed);
            ensure!(
                !has_overflowed || self.budget.tainted.contains(&number),
                "node {number} is overfilled"
            );
        }
        // A job that is slow or hangs may still take up its invitation.
        let places = world.places.iter_mut().enumerate();
        places.for_each(|(number, place)| place.invited &= self.budget.tainted.contains(&number));
    }

    fn step(&mut self) {
        if self.dice.one_in(14) {
            return self.administer();
        }
        let choice = self.dice.below(100);
        match choice {
            0..5 => return self.disturb(false),
            5 => return (0..self.given.len()).for_each(|_| self.disturb(true)),
            6..9 => return self.lift_a_fault(),
            9..13 => {
                let place = self.dice.pick(&self.given);
                let damage = self.dice.pick(&DAMAGES);
                return self.damage_within_tolerance(place, damage);
            }
            13..16 => return self.back_up(),
            16 => return self.after_crash(),
            17..20 => return self.world.pass(Duration::from_secs(self.dice.pick(&[1, 20, 100]))),
            _ => {}
        }
        if choice < 52 && self.dice.one_in(4) {
            self.schedule(Event::Kill);
        }
        if choice < 23 {
            return self.heal();
        }
        if self.process.is_none() && !self.mount() {
            return self.lift_a_fault();
        }
        if self.options.lists_later && self.dice.one_in(3) {
            self.store().skip_serials(2048);
        }
        match choice {
            23..36 => self.sync("commit", Store::sync),
            36..38 => self.sync("checkpoint", Store::checkpoint),
            38..41 => self.sync("upkeep", Store::settle),
            41..44 => self.upkeep_step(),
            44..46 => self.close(),
            46..49 => self.reshape(),
            49..52 => self.migrate(),
            52 => self.scrub(),
            53 => self.check_all(),
            54 => self.second_writer(),
            55 if self.dice.one_in(3) => self.panic(),
            56..61 => self.burst(),
            61..66 if self.has_small_nodes() => self.crowd(),
            66 if self.dice.one_in(4) => self.mount_on_brimful_nodes(),
            67..70 => self.stream(),
            70 | 71 => self.follow(),
            _ => (0..2).for_each(|_| self.edit()),
        }
    }

    /// Small commits in a row, as a database makes them.
    fn burst(&mut self) {
        if self.dice.one_in(2) {
            self.schedule(Event::Kill);
        }
        for _ in 0..6 {
            self.edit();
            self.sync("commit", Store::sync);
        }
    }

    pub fn begin(&self, activity: &'static str) {
        let mut world = self.world.lock();
        world.activity = activity;
        world.trace(format_args!("{activity}, with {:?} tainted", self.budget.tainted));
    }

    pub fn store(&self) -> Arc<Store> {
        self.client.lock().filesystem().store().clone()
    }

    /// An error is a failure of the run if the product `must` succeed.
    pub fn judge<T, E: Debug + Display>(&self, must: bool, outcome: Result<T, E>) -> Option<T> {
        let error = match outcome {
            Ok(result) => return Some(result),
            Err(error) => error,
        };
        let activity = self.world.lock().activity;
        let variant = variant(&error);
        ensure!(!must && variant != "Malformed", "{activity} fails: {error}");
        self.world.count(&format!("error: {variant}"));
        None
    }

    pub fn open(&mut self, read_only: bool) -> (Process, Result<Arc<Filesystem>, fs::Error>) {
        self.open_at(read_only, None)
    }

    pub fn open_at(
        &mut self,
        read_only: bool,
        rewind: Option<Rewind>,
    ) -> (Process, Result<Arc<Filesystem>, fs::Error>) {
        self.begin(if rewind.is_some() { "rewind" } else { "mount" });
        let process = Process::new(&self.world);
        let places = self.dice.shuffled(self.given.clone());
        let options = Options { read_only, rewind, ..self.options.clone() };
        let opened = Filesystem::open(&process.env, &process.sites(&places), &options);
        (process, opened)
    }

    pub fn mount(&mut self) -> bool {
        let (process, opened) = self.open(false);
        self.take_over(process, opened).is_some()
    }

    /// Goes on with a new mount, and says which of the allowed states it shows.
    pub fn take_over(
        &mut self,
        process: Process,
        opened: Result<Arc<Filesystem>, fs::Error>,
    ) -> Option<usize> {
        // Faulty nodes that are a majority may have acknowledged a commit that they fail to show.
        let in_doubt = !self.budget.leaves_majority(self.budget.tainted.len())
            && opened.as_ref().is_err_and(|error| variant(error) == "NewestUnreadable");
        let filesystem = self.judge(self.budget.must_read() && !in_doubt, opened)?;
        let store = filesystem.store().clone();
        for warning in &store.warnings {
            if warning.contains("was dropped") {
                self.world.count("an unfinished commit is dropped");
            } else if !self.budget.must_read() && OUTDATED.iter().any(|it| warning.contains(it)) {
                self.world.count("a mount warns that it may be outdated");
                return None;
            }
        }
        if store.is_listing() {
            self.world.count("a mount has yet to list some folders");
        }
        let is_writer = store.is_writer();
        ensure!(is_writer || !self.budget.must_write(), "the mount cannot write");
        let mut client = self.client.lock();
        let states = client.allowed.len();
        let index = self.judge(self.budget.must_read(), client.adopt(filesystem))?;
        if index + 1 < states {
            self.world.count("a crash loses unsynced changes");
        }
        match is_writer {
            true => client.acknowledge(states + 1),
            false => self.world.count("a mount starts read-only"),
        }
        self.process = Some(process);
        Some(index)
    }

    pub fn unmount(&mut self) {
        self.world.lock().trace(format_args!("the process is gone"));
        self.client.lock().driver = None;
        self.process = None;
    }

    pub fn edit(&mut self) {
        let operation = self.client.lock().draw();
        self.perform(&operation);
    }

    /// Says whether the volume took it.
    pub fn perform(&mut self, operation: &Operation) -> bool {
        let (activity, must) = match operation {
            Operation::Read { .. } => ("read", self.budget.must_read()),
            Operation::CreateSnapshot(_) => ("snapshot", self.budget.must_write()),
            _ => ("write", self.budget.must_write()),
        };
        self.begin(activity);
        self.world.lock().trace(format_args!("  {operation:?}"));
        let outcome = self.client.lock().apply(operation);
        let lacks_room = outcome.as_ref().is_err_and(|error| self.may_lack_room(operation, error));
        self.judge(must && !lacks_room, outcome).is_some()
    }

    /// Lets the client go on while the product waits for nodes, until the step ends.
    pub fn interleave(&mut self) {
        let meanwhile = self.client_meanwhile();
        self.world.lock().meanwhile = Some(meanwhile);
    }

    fn client_meanwhile(&mut self) -> Meanwhile {
        let client = self.client.clone();
        let world = self.world.clone();
        // A read that fails takes a lock that the waiting caller may hold.
        let may_read = self.budget.must_read();
        let mut left = self.dice.pick(&[0, 0, 2, 6]);
        Box::new(move || {
            if left > 0
                && let Some(done) = client.try_lock().and_then(|mut it| it.interleave(may_read))
            {
                left -= 1;
                let activity = world.lock().activity;
                let what =
                    if matches!(done, Operation::Read { .. }) { "a read" } else { "an operation" };
                world.count(&format!("{what} during: {activity}"));
            }
        })
    }

    /// For calls that acknowledge every earlier change.
    pub fn sync(&mut self, activity: &'static str, call: fn(&Store) -> Result<(), store::Error>) {
        let meanwhile = self.client_meanwhile();
        self.sync_beside(activity, call, meanwhile);
    }

    pub fn sync_beside(
        &mut self,
        activity: &'static str,
        call: fn(&Store) -> Result<(), store::Error>,
        meanwhile: Meanwhile,
    ) {
        self.begin(activity);
        let store = self.store();
        let length = self.client.lock().allowed.len();
        self.world.lock().meanwhile = Some(meanwhile);
        let outcome = self.judge(self.budget.must_write(), call(&store));
        self.world.lock().meanwhile = None;
        // A mount that never was the writer has changed nothing, and promises nothing.
        if outcome.is_some() && store.is_writer() {
            self.client.lock().acknowledge(length);
        }
    }

    /// One step of upkeep, or the scheduler for a while.
    pub fn upkeep_step(&mut self) {
        self.begin("upkeep");
        self.interleave();
        if self.dice.one_in(2) {
            self.world.count("the scheduler runs");
            return self.store().keep_up_for(Duration::from_secs(self.dice.pick(&[1, 5, 70])));
        }
        let idle = self.dice.one_in(2);
        self.judge(self.budget.must_write(), self.store().upkeep_step(idle));
    }

    pub fn close(&mut self) {
        self.begin("unmount");
        let filesystem = self.client.lock().filesystem();
        let was_writer = filesystem.store().is_writer();
        if self.judge(self.budget.must_write(), filesystem.close()).is_some() && was_writer {
            let mut client = self.client.lock();
            let length = client.allowed.len();
            client.acknowledge(length);
            let left = filesystem.store().has_staged();
            ensure!(!left || !self.budget.tainted.is_empty(), "unmounting leaves a journal file");
        }
        self.unmount();
    }

    pub fn check_all(&mut self) {
        self.begin("read");
        self.judge(self.budget.must_read(), self.client.lock().check_all());
    }

    pub fn scrub(&mut self) {
        self.begin("scrub");
        self.budget.scrub_met_faults |= !self.budget.tainted.is_empty();
        let findings = match self.store().scrub(ScrubStart::Beginning, &mut |_, _| true) {
            Ok(findings) => findings,
            Err(_) if self.store().lacks_a_secret() && !self.budget.must_read() => return,
            Err(error) => fail!("{error}"),
        };
        let least = self.budget.tolerance() as i64 - self.budget.tainted.len() as i64;
        if self.budget.must_read() {
            ensure!(findings.unreadable.is_empty(), "scrub calls readable data lost");
            ensure!(findings.status.margin >= least.min(0), "status calls the volume failed");
        }
    }
}
