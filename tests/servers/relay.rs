//! A TCP relay on loopback that delays, limits, stalls, cuts, or answers in the server's place.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

const PIECE_BYTES: usize = 64 << 10;
/// How long the link may have been idle and still make up for it, since sleeps are not exact.
const SLACK: Duration = Duration::from_millis(5);
/// What is under way on a link without a limit.
const UNLIMITED_PIECES: usize = 64;

#[derive(Clone, Copy, Default)]
pub struct Link {
    pub round_trip: Duration,
    /// In each direction, for all connections together.
    pub bytes_a_second: Option<f64>,
}

#[derive(Clone, Default)]
pub enum Mode {
    #[default]
    Open,
    /// Connections stay, and nothing passes.
    Stalled,
    /// Connections are closed.
    Cut,
    /// The next so many requests get this answer, after which the connection is closed.
    Answering(String, usize),
}

#[derive(Default)]
struct Shared {
    link: Mutex<Link>,
    mode: Mutex<Mode>,
    /// When each direction will have carried all that it was given.
    free_at: [Mutex<Option<Instant>>; 2],
    carried: [AtomicU64; 2],
    clients: Mutex<Vec<std::sync::Weak<TcpStream>>>,
    has_ended: AtomicBool,
}

pub struct Relay {
    pub port: u16,
    shared: Arc<Shared>,
}

impl Relay {
    pub fn to(server: u16) -> Self {
        Self::on(TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap(), server)
    }

    pub fn on(listener: TcpListener, server: u16) -> Self {
        let relay = Self { port: listener.local_addr().unwrap().port(), shared: Arc::default() };
        let shared = relay.shared.clone();
        listener.set_nonblocking(true).unwrap();
        thread::spawn(move || {
            while !shared.has_ended.load(Ordering::Relaxed) {
                let mut waiting =
                    [rustix::event::PollFd::new(&listener, rustix::event::PollFlags::IN)];
                let second = rustix::event::Timespec { tv_sec: 1, tv_nsec: 0 };
                let _ = rustix::event::poll(&mut waiting, Some(&second));
                if let Ok((client, _)) = listener.accept() {
                    let shared = shared.clone();
                    thread::spawn(move || shared.serve(Arc::new(client), server));
                }
            }
        });
        relay
    }

    pub fn set_link(&self, link: Link) {
        *self.shared.link.lock().unwrap() = link;
    }

    pub fn set_mode(&self, mode: Mode) {
        let ends_connections = matches!(mode, Mode::Cut | Mode::Answering(..));
        *self.shared.mode.lock().unwrap() = mode;
        if ends_connections {
            let clients = std::mem::take(&mut *self.shared.clients.lock().unwrap());
            for client in clients.iter().filter_map(std::sync::Weak::upgrade) {
                let _ = client.shutdown(Shutdown::Both);
            }
        }
    }

    pub fn is_open(&self) -> bool {
        matches!(*self.shared.mode.lock().unwrap(), Mode::Open)
    }

    /// The bytes that have gone to the server, and that have come from it.
    pub fn carried(&self) -> [u64; 2] {
        self.shared.carried.each_ref().map(|bytes| bytes.load(Ordering::Relaxed))
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.shared.has_ended.store(true, Ordering::Relaxed);
        self.set_mode(Mode::Cut);
    }
}

impl Shared {
    fn serve(self: Arc<Self>, client: Arc<TcpStream>, server: u16) {
        self.clients.lock().unwrap().push(Arc::downgrade(&client));
        let mut mode = self.mode.lock().unwrap();
        match std::mem::take(&mut *mode) {
            Mode::Answering(answer, count) => {
                if count > 1 {
                    *mode = Mode::Answering(answer.clone(), count - 1);
                }
                drop(mode);
                return answer_with(&client, &answer);
            }
            Mode::Cut => return *mode = Mode::Cut,
            other => *mode = other,
        }
        drop(mode);
        // The handshake of TCP.
        thread::sleep(self.link().round_trip);
        let Ok(server) = TcpStream::connect((Ipv4Addr::LOCALHOST, server)) else { return };
        thread::scope(|scope| {
            scope.spawn(|| self.carry(0, &client, &server));
            self.carry(1, &server, &client);
        });
    }

    fn link(&self) -> Link {
        *self.link.lock().unwrap()
    }

    /// Takes pieces in at the link's rate, and hands each on half a round trip later.
    fn carry(&self, direction: usize, mut from: &TcpStream, mut to: &TcpStream) {
        let _ = to.set_nodelay(true);
        let (line, arrivals) = mpsc::sync_channel::<(Instant, Vec<u8>)>(UNLIMITED_PIECES);
        thread::scope(|scope| {
            scope.spawn(move || {
                for (due, piece) in arrivals {
                    thread::sleep(due.saturating_duration_since(Instant::now()));
                    while matches!(*self.mode.lock().unwrap(), Mode::Stalled) {
                        thread::sleep(Duration::from_millis(20));
                    }
                    if to.write_all(&piece).is_err() {
                        break;
                    }
                }
                let _ = to.shutdown(Shutdown::Both);
            });
            let mut piece = vec![0; PIECE_BYTES];
            while let Ok(count @ 1..) = from.read(&mut piece) {
                let sent = self.book(direction, count);
                if line.send((sent + self.link().round_trip / 2, piece[..count].into())).is_err() {
                    break;
                }
                thread::sleep(sent.saturating_duration_since(Instant::now() + SLACK));
            }
            drop(line);
        });
    }

    /// When the link will have carried so many bytes more.
    fn book(&self, direction: usize, bytes: usize) -> Instant {
        self.carried[direction].fetch_add(bytes as u64, Ordering::Relaxed);
        let now = Instant::now();
        let Some(rate) = self.link().bytes_a_second else { return now };
        let mut free_at = self.free_at[direction].lock().unwrap();
        let start = free_at.map_or(now, |free_at| free_at.max(now));
        *free_at.insert(start + Duration::from_secs_f64(bytes as f64 / rate))
    }
}

/// Reads on until the client has closed, since closing with bytes unread would discard the answer.
fn answer_with(mut client: &TcpStream, answer: &str) {
    let _ = client.read(&mut [0; 4096]);
    let _ = client.write_all(answer.as_bytes());
    let _ = client.shutdown(Shutdown::Write);
    let _ = std::io::copy(&mut client, &mut std::io::sink());
}
