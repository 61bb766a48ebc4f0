//! Room for sockets that have proved nothing. Anyone can open one, so when the room is full the one
//! that is most overdue gives way to a newcomer.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use tokio::{
    net::{TcpListener, TcpStream},
    sync::{Notify, OwnedSemaphorePermit, Semaphore},
    time::{Instant, sleep, timeout},
};
use tracing::warn;

/// How often a newcomer at a full lobby looks for a guest to turn out.
const LOOK_AGAIN: Duration = Duration::from_millis(20);

/// A bounded number of sockets.
pub struct Lobby {
    room: Arc<Semaphore>,
    grace: Duration,
    queue: Mutex<Queue>,
}

/// When a guest's grace ends, and a number that tells it from others.
type Turn = (Instant, u64);

#[derive(Default)]
struct Queue {
    issued: u64,
    guests: BTreeMap<Turn, Arc<Notify>>,
}

impl Lobby {
    /// Room for `size` sockets, each of which is safe for `grace` after it comes.
    pub fn new(size: usize, grace: Duration) -> Arc<Self> {
        Arc::new(Self { room: Arc::new(Semaphore::new(size)), grace, queue: Mutex::default() })
    }

    /// Waits for a connection, and makes room for it. The kernel queues those behind it.
    pub async fn admit(self: &Arc<Self>, listener: &TcpListener) -> (TcpStream, SocketAddr, Guest) {
        loop {
            match listener.accept().await {
                Ok((stream, peer)) => return (stream, peer, self.enter().await),
                Err(error) => {
                    warn!(%error, "cannot accept a connection; is `ulimit -n` too low?");
                    sleep(Duration::from_millis(200)).await;
                }
            }
        }
    }

    async fn enter(self: &Arc<Self>) -> Guest {
        loop {
            if let Some(guest) = self.try_enter() {
                return guest;
            }
            if let Some(first) = self.queue().guests.first_entry()
                && first.key().0 <= Instant::now()
            {
                first.remove().notify_one();
            }
            if let Ok(Ok(permit)) = timeout(LOOK_AGAIN, self.room.clone().acquire_owned()).await {
                return self.seat(permit);
            }
        }
    }

    /// Takes room if there is any.
    pub fn try_enter(self: &Arc<Self>) -> Option<Guest> {
        self.room.clone().try_acquire_owned().ok().map(|permit| self.seat(permit))
    }

    fn seat(self: &Arc<Self>, permit: OwnedSemaphorePermit) -> Guest {
        let (lobby, turn, called) = (self.clone(), Mutex::new(None), Arc::default());
        let guest = Guest { lobby, turn, called, _permit: permit };
        guest.extend(self.grace);
        guest
    }

    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// One socket's room in a [`Lobby`], until it is dropped.
pub struct Guest {
    lobby: Arc<Lobby>,
    /// `None` once it has proved itself.
    turn: Mutex<Option<Turn>>,
    called: Arc<Notify>,
    _permit: OwnedSemaphorePermit,
}

impl Guest {
    /// Keeps it safe for `grace` from now, as when it has come a step nearer to its proof.
    pub fn extend(&self, grace: Duration) {
        self.prove();
        let mut queue = self.lobby.queue();
        queue.issued += 1;
        let turn = (Instant::now() + grace, queue.issued);
        queue.guests.insert(turn, self.called.clone());
        drop(queue);
        *self.turn() = Some(turn);
    }

    /// Keeps it safe for good.
    pub fn prove(&self) {
        if let Some(turn) = self.turn().take() {
            self.lobby.queue().guests.remove(&turn);
        }
    }

    /// Resolves once it must give way. Its socket is then to be closed, and it dropped.
    pub async fn turned_out(&self) {
        while self.turn().is_none_or(|turn| self.lobby.queue().guests.contains_key(&turn)) {
            self.called.notified().await;
        }
    }

    fn turn(&self) -> MutexGuard<'_, Option<Turn>> {
        self.turn.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        self.prove();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_the_overdue_give_way_and_the_oldest_first() {
        let lobby = Lobby::new(4, Duration::ZERO);
        let [proved, nearer, older, newer] = [(); 4].map(|()| lobby.try_enter().unwrap());
        proved.prove();
        nearer.extend(Duration::from_secs(3600));
        assert!(lobby.try_enter().is_none());
        for guest in [older, newer] {
            let (newcomer, ()) =
                tokio::join!(lobby.enter(), async move { guest.turned_out().await });
            newcomer.prove();
            std::mem::forget(newcomer);
        }
        tokio::select! {
            _ = lobby.enter() => panic!("there is no room"),
            () = proved.turned_out() => panic!("it has proved itself"),
            () = nearer.turned_out() => panic!("its grace has not ended"),
            () = sleep(5 * LOOK_AGAIN) => {}
        }
    }
}
