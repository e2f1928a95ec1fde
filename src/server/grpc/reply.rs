//! What the methods of all gRPC services do alike: find a request's charge and deadline, and turn an error into a status.

use std::sync::Arc;

use tonic::{Request, Response, Status};

use crate::error::{Error, Result};
use crate::request::Deadline;
use crate::rpc::listener::Charge;

pub(super) type Reply<T> = Result<Response<T>, Status>;

/// Runs `call` on a request's message and its charge on the memory budget.
pub(super) async fn reply<M, A, F: Future<Output = Result<A>>>(
    request: Request<M>,
    call: impl FnOnce(M, Arc<Charge>) -> F,
) -> Reply<A> {
    let charge = charge_of(&request);
    call(request.into_inner(), charge).await.map(Response::new).map_err(Error::into_status)
}

pub(super) fn charge_of<M>(request: &Request<M>) -> Arc<Charge> {
    request.extensions().get::<Arc<Charge>>().expect("the middleware charges every request").clone()
}

pub(super) fn deadline_of<M>(request: &Request<M>) -> Deadline {
    *request.extensions().get().expect("every gRPC request is given a deadline")
}
