//! A backend on a unix socket.

use std::path::Path;

use tokio::io::copy_bidirectional;
use tokio::net::{TcpStream, UnixListener};
use tokio::task::JoinSet;

use super::Backend;

impl Backend {
    /// Serves at `path` too, until the result is dropped.
    pub fn offer_at(&self, path: &Path) -> JoinSet<()> {
        let (listener, address) = (UnixListener::bind(path).unwrap(), self.address);
        JoinSet::from_iter([async move {
            let mut relays = JoinSet::new();
            while let Ok((mut near, _)) = listener.accept().await {
                let mut far = TcpStream::connect(address).await.unwrap();
                relays.spawn(async move { copy_bidirectional(&mut near, &mut far).await });
            }
        }])
    }
}
