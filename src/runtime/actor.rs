//! Supervised ractor actors. An actor that panics is replaced by a new one with fresh state and an empty mailbox.

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use ractor::{ActorCell, ActorProcessingErr, ActorRef, ActorRuntime};

use super::faults::panic_requested;
use super::process::runtime;
use super::supervisor::{Supervised, Supervisor};
use crate::error::{Code, Error, Result};

/// State that handles one message at a time.
pub(crate) trait Actor: Send + 'static {
    type Message: Send + 'static;

    fn handle(&mut self, message: Self::Message) -> impl Future<Output = ()> + Send;
}

enum Envelope<M> {
    Message(M),
    /// Makes the actor panic. Only fault injection sends it, which release builds lack.
    Panic,
}

/// The mailbox of one instance of an actor. After a restart it leads nowhere.
pub(crate) struct Mailbox<M>(ActorRef<Envelope<M>>);

impl<M> Clone for Mailbox<M> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<M: Send + 'static> Mailbox<M> {
    /// A message to a dead actor is dropped. That closes any reply channel in it, which tells the sender.
    pub(crate) fn send(&self, message: M) {
        let _ = self.0.send_message(Envelope::Message(message));
    }

    pub(crate) fn send_after(&self, delay: Duration, message: fn() -> M) {
        drop(self.0.send_after(delay, move || Envelope::Message(message())));
    }
}

/// The error of a call whose reply channel was closed, because an actor died before it answered.
pub(crate) fn restarted(actor: &str) -> Error {
    Error::Service { code: Code::Unavailable, message: format!("the {actor} is restarting after a fault; try again") }
}

/// Owns a supervised actor, and sends to its current instance. Dropping it stops the actor.
pub(crate) struct ActorHandle<M> {
    current: Arc<ArcSwapOption<Mailbox<M>>>,
    _task: Supervised,
}

impl<M: Send + 'static> ActorHandle<M> {
    /// Starts an actor. `make` gives each instance its state, and is told that instance's own mailbox.
    pub(crate) fn spawn<A: Actor<Message = M>>(
        supervisor: &Supervisor,
        name: &'static str,
        make: impl Fn(Mailbox<M>) -> A + Send + Sync + 'static,
    ) -> Result<Self> {
        let (runtime, current) = (runtime()?, Arc::new(ArcSwapOption::empty()));
        let for_restarts = current.clone();
        // `current` gets a new instance's mailbox before `make` runs. `make` may reset a flag that prompts others to send,
        // and their messages must not go to the dead instance.
        let make: Factory<A> = Arc::new(move |mailbox| {
            for_restarts.store(Some(Arc::new(mailbox.clone())));
            make(mailbox)
        });
        // The first instance is started here, and its mailbox stored, so that messages can be sent at once.
        let inside_runtime = runtime.enter();
        let (mailbox, run) = start(name, make.clone());
        drop(inside_runtime);
        current.store(Some(Arc::new(mailbox)));
        let mut first_run = Some(run);
        let task = supervisor
            .supervise(&runtime, name, move || first_run.take().unwrap_or_else(|| start(name, make.clone()).1));
        Ok(Self { current, _task: task })
    }

    pub(crate) fn send(&self, message: M) {
        if let Some(mailbox) = &*self.current.load() {
            mailbox.send(message);
        }
    }

    /// Makes the current instance panic, once it has handled the messages that are waiting.
    #[cfg(test)]
    pub(crate) fn make_panic(&self) {
        let _ = self.current.load_full().unwrap().0.send_message(Envelope::Panic);
    }
}

type Factory<A> = Arc<dyn Fn(Mailbox<<A as Actor>::Message>) -> A + Send + Sync>;

/// Starts one instance. The future ends when the instance dies, and dropping the future kills the instance.
fn start<A: Actor>(name: &'static str, make: Factory<A>) -> (Mailbox<A::Message>, impl Future<Output = ()> + Send) {
    struct KillOnDrop(ActorCell);
    impl Drop for KillOnDrop {
        fn drop(&mut self) {
            self.0.kill();
        }
    }
    let (actor, started) = ActorRuntime::spawn_instant(None, Adapter(PhantomData), make)
        .expect("an actor without a registered name always starts");
    let (mailbox, guard) = (Mailbox(actor.clone()), KillOnDrop(actor.get_cell()));
    let run = async move {
        let _guard = guard;
        // If `make` panics, the instance does not start, which the supervisor treats like any other death.
        let Ok(Ok(mut ended)) = started.await else { return };
        tokio::select! { _ = &mut ended => return, () = panic_requested(name) => {} }
        drop(actor.send_message(Envelope::Panic));
        drop(ended.await);
    };
    (mailbox, run)
}

/// Runs an [`Actor`] as the state of a ractor actor.
struct Adapter<A>(PhantomData<fn() -> A>);

impl<A: Actor> ractor::Actor for Adapter<A> {
    type Msg = Envelope<A::Message>;
    type State = A;
    type Arguments = Factory<A>;

    async fn pre_start(&self, myself: ActorRef<Self::Msg>, make: Factory<A>) -> Result<A, ActorProcessingErr> {
        Ok(make(Mailbox(myself)))
    }

    async fn handle(
        &self,
        _: ActorRef<Self::Msg>,
        envelope: Self::Msg,
        actor: &mut A,
    ) -> Result<(), ActorProcessingErr> {
        let Envelope::Message(message) = envelope else { panic!("a test asked for this panic") };
        actor.handle(message).await;
        Ok(())
    }
}
