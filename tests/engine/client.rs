//! The Rust client against a real server process. The server itself is tested in `python/tests`.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use insitu::{Client, Code, ConnectOptions, Dtype, Error, Metric};

use crate::common::*;

/// Kills the server process on drop.
struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
    }
}

/// The test is async to check that the blocking client works inside a Tokio runtime, where a nested `block_on` would
/// panic.
#[tokio::test]
async fn a_client_makes_fills_searches_and_drops_an_index() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_insitu"));
    command.arg("serve").arg(folder.path()).args(["--listen", "127.0.0.1:0", "--api-key", "open-sesame"]);
    let mut server = Server(command.stderr(Stdio::piped()).spawn().unwrap());
    let mut log = BufReader::new(server.0.stderr.take().unwrap()).lines().map(Result::unwrap);
    let root = log.find_map(|line| line.split_once("listening on ").map(|parts| parts.1.to_owned())).unwrap();
    let (url, keyed) = (format!("{root}/points"), ConnectOptions::default().key("open-sesame"));

    assert_eq!(Client::list(&root, &ConnectOptions::default()).unwrap_err().code(), Code::Unauthenticated);
    assert_eq!(Client::connect(&url, &keyed).unwrap_err().code(), Code::NotFound);
    let (client, base) =
        (Client::create(&url, 6, Dtype::F32, Metric::Ip, &keyed).unwrap(), clustered(5000, 6, 5, 1.0, 1));
    assert_eq!(Client::create(&url, 7, Dtype::F32, Metric::Ip, &keyed).unwrap_err().code(), Code::AlreadyExists);
    client.upsert(&id_range(0..5000), &vectors(&base, 6)).unwrap();
    assert_refused(client.upsert(&[1], &vectors(&[f32::NAN; 6], 6)), "row 0 holds NaN");
    assert_eq!(client.delete(&id_range(100..6000)).unwrap(), 4900);
    client.compact().unwrap();
    // 5,000 queries exceed the limit for one request, so the client must split them.
    let found = client.search(&vectors(&base, 6), 3, &target(1.0)).unwrap();
    assert_exact(&found, &base[..600], &base, 6, Metric::Ip, 3);
    assert!(client.get(&[2, 1]).unwrap().to_vec::<f32>().unwrap() == [&base[12..18], &base[6..12]].concat());
    assert!(matches!(client.get(&[1, 100]), Err(Error::Absent(100))));
    assert_eq!((client.info().unwrap().count, Client::list(&root, &keyed).unwrap()), (100, vec!["points".to_owned()]));
    Client::drop_index(&url, &keyed).unwrap();
    assert!(client.info().unwrap_err().code() == Code::NotFound && files(folder.path()).is_empty());
}
