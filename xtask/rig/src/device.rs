//! An emulated board on a bridge, or on Ethernet. Its cable cuts the board's power at chosen moments of
//! a round, and a serial one keeps a transcript.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::{Arc, Mutex};

use anyhow::Result;
use ringsum::bridge::{Bridge, Courier, poster};
use ringsum_aggregator::Phase;
use ringsum_client::channel::{HELLO_LEN, TAG_LEN};
use ringsum_client::internals::wire::HEADER;
use ringsum_client::link::{Deframer, Packet};
use xtask::cortex_m::Image;

use crate::fleet::{Fleet, Member, Watch};
use crate::machine::{Log, Machine};
use crate::{lock, network};

/// When power fails. The packet that the device has just sent is lost with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Moment {
    /// At the device's first request in a phase.
    Start(Phase),
    /// When it sends a phase's data, once this many frames of it have got through.
    Sending(Phase, usize),
}

impl Moment {
    /// When a device that talks by message, and was switched on in an open round, has sealed its upload
    /// and sent none of it. Only its first request has got through.
    pub const SEALED: Self = Self::Sending(Phase::Upload, 1);
}

/// A power cut to come.
#[derive(Clone, Copy, Debug)]
pub struct Cut {
    /// The round.
    pub round: u64,
    /// The moment.
    pub moment: Moment,
    /// What happens to an `mps2-an386`'s files while it is off.
    pub meanwhile: fn(&Path),
}

impl Cut {
    /// A cut that changes nothing else.
    pub fn at(round: u64, moment: Moment) -> Self {
        Self { round, moment, meanwhile: |_| {} }
    }
}

/// A packet as the device sent it, and the bridge's answer.
pub type Exchange = (Vec<u8>, Vec<u8>);

/// The bytes of an exchange by message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Post {
    /// Those of its body.
    pub up: usize,
    /// Those of its answer.
    pub down: usize,
}

/// A board that is powered and connected.
pub struct Device {
    /// What it logs.
    pub log: Log,
    cable: Arc<Mutex<Option<Cable>>>,
    posts: Arc<Mutex<Vec<Post>>>,
}

struct Cable {
    name: String,
    machine: Machine,
    cuts: Vec<Cut>,
    /// The round and phase of each frame of data that got through while a cut was due.
    sent: Vec<(u64, Phase)>,
    transcript: Vec<Exchange>,
}

impl Device {
    /// Powers up a member's board.
    pub fn start(fleet: &Fleet, member: &Member, image: Image) -> Result<Self> {
        Self::with_cuts(fleet, member, image, Vec::new())
    }

    /// The same, with power cuts arranged from the start.
    pub fn with_cuts(fleet: &Fleet, member: &Member, image: Image, cuts: Vec<Cut>) -> Result<Self> {
        let is_networked = image == Image::MPS2_EMBASSY;
        let (socket, serial) =
            if is_networked { (network::SOCKET, "none") } else { ("serial", "unix:serial") };
        let socket = member.directory.join(socket);
        // The member may have been switched on before.
        std::fs::remove_file(&socket).ok();
        let listener = UnixListener::bind(socket)?;
        let machine = Machine::start(&member.name, image, &member.directory, serial)?;
        let (log, name) = (machine.log(), member.name.clone());
        let cable = Cable { name, machine, cuts, sent: vec![], transcript: vec![] };
        let cable = Arc::new(Mutex::new(Some(cable)));
        let (shared, watch, server) = (cable.clone(), fleet.watch(), fleet.address());
        let posts = Arc::default();
        let mut bridge = bridge(fleet, image, Arc::clone(&posts))?;
        std::thread::spawn(move || {
            let passes = |len| match &mut *lock(&shared) {
                Some(cable) => cable.survives(len, &watch),
                None => Ok(false),
            };
            for port in listener.incoming().flatten() {
                // A port fails when its QEMU is killed, and the next one connects anew.
                if is_networked {
                    network::forward(&port, server, passes).ok();
                } else {
                    serve(&port, &mut bridge, &shared, passes).ok();
                }
                if lock(&shared).is_none() {
                    return;
                }
            }
        });
        Ok(Self { log, cable, posts })
    }

    /// Arranges power cuts.
    pub fn plan(&self, cuts: impl IntoIterator<Item = Cut>) {
        self.with(|cable| cable.cuts.extend(cuts));
    }

    /// The cuts whose moment has not come.
    pub fn cuts_left(&self) -> Vec<Moment> {
        self.with(|cable| cable.cuts.iter().map(|cut| cut.moment).collect())
    }

    /// Everything that crossed the line, without repeats.
    pub fn transcript(&self) -> Vec<Exchange> {
        self.with(|cable| cable.transcript.clone())
    }

    /// Its exchanges by message so far.
    pub fn posts(&self) -> Vec<Post> {
        lock(&self.posts).clone()
    }

    /// See [`Machine::peak_stack_bytes`].
    pub fn peak_stack_bytes(&self) -> Result<u64> {
        self.with(|cable| cable.machine.peak_stack_bytes())
    }

    fn with<T>(&self, work: impl FnOnce(&mut Cable) -> T) -> T {
        work(lock(&self.cable).as_mut().expect("only a drop takes the cable"))
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        lock(&self.cable).take();
    }
}

/// [`Bridge::feed`], over either route.
type Feed = Box<dyn FnMut(&[u8]) -> Vec<u8> + Send>;

/// The bridge that an image needs.
fn bridge(fleet: &Fleet, image: Image, posts: Arc<Mutex<Vec<Post>>>) -> Result<Feed> {
    if image.binary != Image::MICROBIT_MESSAGE.binary {
        let mut bridge = Bridge::new(fleet.address().to_string());
        return Ok(Box::new(move |bytes| bridge.feed(bytes)));
    }
    let url = fleet.url()?;
    let mut post = poster(&url)?;
    let mut bridge = Bridge::over(Courier::new(url, move |body: &[u8]| {
        let answer = post(body)?;
        lock(&posts).push(Post { up: body.len(), down: answer.len() });
        Ok(answer)
    }));
    Ok(Box::new(move |bytes| bridge.feed(bytes)))
}

fn serve(
    mut port: &UnixStream,
    bridge: &mut Feed,
    cable: &Mutex<Option<Cable>>,
    passes: impl Fn(usize) -> Result<bool>,
) -> Result<()> {
    for stuffed in BufReader::new(port).split(0) {
        let request = [&[0], &stuffed?[..], &[0]].concat();
        let (mut deframer, mut bytes) = (Deframer::default(), vec![0; request.len()]);
        let len = request.iter().find_map(|&byte| deframer.feed(byte, &mut bytes));
        let Some(packet) = len.and_then(|len| Packet::parse(&bytes[..len])) else { continue };
        // The channel's hello belongs to no round.
        let is_hello = packet.sequence == 0 && packet.message.len() == HELLO_LEN;
        if !is_hello && !passes(packet.message.len())? {
            continue;
        }
        let answer = bridge(&request);
        if let Some(cable) = &mut *lock(cable) {
            cable.transcript.push((request, answer.clone()));
            cable.transcript.dedup();
        }
        port.write_all(&answer)?;
    }
    Ok(())
}

impl Cable {
    /// Cuts the power if a message of this length is the moment for it.
    fn survives(&mut self, len: usize, watch: &Watch) -> Result<bool> {
        if self.cuts.is_empty() {
            return Ok(true);
        }
        let Some(now @ (round, phase)) = watch.now()? else { return Ok(true) };
        // The frames are encrypted, but only those with data are longer than a header.
        let has_data = len > HEADER + TAG_LEN;
        let frames = self.sent.iter().filter(|&&then| then == now).count();
        let due = |cut: &Cut| {
            cut.round == round
                && (cut.moment == Moment::Start(phase)
                    || has_data && cut.moment == Moment::Sending(phase, frames))
        };
        let Some(index) = self.cuts.iter().position(due) else {
            self.sent.extend(has_data.then_some(now));
            return Ok(true);
        };
        eprintln!("    {:>10} | -- power cut in the {phase} phase of round {round} --", self.name);
        self.machine.power_cycle(self.cuts.remove(index).meanwhile).map(|()| false)
    }
}
