//! The same device under Embassy. It reaches the aggregator by TCP over Ethernet, with no bridge,
//! and its flash can only be awaited.
#![no_std]
#![no_main]

use defmt::{expect, unwrap};
use embassy_executor::Spawner;
use embassy_net::tcp::{Error, TcpSocket};
use embassy_net::{Config, Ipv4Address, Ipv4Cidr, Runner, StackResources, StaticConfigV4};
use embassy_time::Delay;
use embedded_io_async::{ErrorType, Read, Write};
use rand_core::Rng;
use ringsum_board::{self as board, AsyncFlash, Board, Ethernet};
use ringsum_client::credential::Credential;
use ringsum_client::driver::asynch::{Mirror, Socket, TcpDriver, mirror_len};
use ringsum_client::driver::{Event, buffer_len};
use ringsum_client::tensors::{Metric, Tensors};
use ringsum_client::{Client, Settings, workspace_words};
use ringsum_digits::{ACCURACY, Learner, Weights};
use ringsum_firmware::{report, samples};
use static_cell::StaticCell;

/// Addresses on QEMU's own network.
const ADDRESS: Ipv4Address = Ipv4Address::new(10, 0, 2, 15);
const AGGREGATOR: (Ipv4Address, u16) = (Ipv4Address::new(10, 0, 2, 100), 7464);
/// Two pages.
const STATE_BYTES: usize = 8192;

#[embassy_executor::main]
async fn main(spawner: Spawner) {
    static RESOURCES: StaticCell<StackResources<1>> = StaticCell::new();

    let Board { ethernet, flash, mut entropy, mut led, .. } = Board::take();
    let address = Ipv4Cidr::new(ADDRESS, 24);
    let config = StaticConfigV4 { address, gateway: None, dns_servers: Default::default() };
    let (config, resources) = (Config::ipv4_static(config), RESOURCES.init(StackResources::new()));
    let (stack, runner) = embassy_net::new(ethernet, config, resources, entropy.next_u64());
    spawner.spawn(unwrap!(network(runner).ok()));

    let credential = Credential::parse(&board::credential()[..Credential::LEN]);
    let credential = expect!(credential, "provision a credential");
    let (mut received, mut sent, mut buffer) =
        ([0; 1500], [0; 1500], [0; buffer_len(board::FRAME)]);
    let socket = Aggregator(TcpSocket::new(stack, &mut received, &mut sent));
    let mut driver = TcpDriver::new(socket, Delay, entropy, credential, &mut buffer);

    let mut state = [0; mirror_len(STATE_BYTES)];
    let mut mirror = unwrap!(Mirror::new(AsyncFlash(flash), 0..STATE_BYTES as u32, &mut state));
    let mut workspace = [0; workspace_words(board::MAX_DEGREE, board::MAX_LIMBS)];
    let (mut weights, mut copy, samples) = (Weights::ZERO, [0; board::MODEL_COPY], samples());
    loop {
        let (mut tensors, mut metrics) = ([weights.tensor()], [Metric::new(ACCURACY)]);
        let app = Tensors::new(&mut tensors, Learner::new(samples));
        let app = app.with_copy(&mut copy).with_metrics(&mut metrics);
        let start = |flash| Client::new(flash, &mut workspace, app, Settings::default());
        let mut client = unwrap!(mirror.start(start).await);
        while client.is_sound() {
            match driver.advance(&mut client).await {
                Ok(Event::Sleep { ms }) => driver.sleep(ms).await,
                news => report(news, client.client().app(), &mut led),
            }
        }
    }
}

#[embassy_executor::task]
async fn network(mut runner: Runner<'static, Ethernet>) -> ! {
    runner.run().await
}

/// A socket that leads to the aggregator.
struct Aggregator<'a>(TcpSocket<'a>);

impl Socket for Aggregator<'_> {
    async fn connect(&mut self) -> Result<(), Error> {
        self.0.abort();
        self.0.connect(AGGREGATOR).await.map_err(|_| Error::ConnectionReset)
    }

    async fn close(&mut self) {
        self.0.abort();
        // This waits until the reset has gone out.
        self.0.flush().await.ok();
    }
}

impl ErrorType for Aggregator<'_> {
    type Error = Error;
}

impl Read for Aggregator<'_> {
    async fn read(&mut self, out: &mut [u8]) -> Result<usize, Error> {
        self.0.read(out).await
    }
}

impl Write for Aggregator<'_> {
    async fn write(&mut self, bytes: &[u8]) -> Result<usize, Error> {
        self.0.write(bytes).await
    }

    /// The stack sends by itself. Its own `flush` would wait for an acknowledgement.
    async fn flush(&mut self) -> Result<(), Error> {
        Ok(())
    }
}
