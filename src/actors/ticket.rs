//! A batch on its way through the stages, and the actors it can be sent to.

use std::sync::Arc;
use std::sync::mpsc::Sender;

use arc_swap::ArcSwapOption;
use ractor::{ActorRef, Message};
use rayon::ThreadPool;
use tokio::sync::OwnedSemaphorePermit;

use super::{pq_filter, router, verifier};
use crate::error::Result;
use crate::gpu::Gpu;
use crate::monitor::contain;
use crate::ragged::Ragged;
use crate::search::{Batch, Hit, Stage};

/// Each query's hits, nearest first.
pub(crate) type Answer = Result<Ragged<Hit>>;

/// The current actor of one stage. The supervisor replaces it if it dies.
pub(super) struct Address<M>(ArcSwapOption<ActorRef<M>>);

impl<M> Default for Address<M> {
    fn default() -> Self {
        Self(ArcSwapOption::empty())
    }
}

impl<M: Message> Address<M> {
    pub(super) fn set(&self, actor: ActorRef<M>) {
        self.0.store(Some(Arc::new(actor)));
    }

    pub(super) fn get(&self) -> Option<Arc<ActorRef<M>>> {
        self.0.load_full()
    }

    /// A message that finds its actor dead is dropped, and its caller told so by the closed reply.
    pub(super) fn send(&self, message: M) {
        if self.get().is_none_or(|actor| actor.send_message(message).is_err()) {
            tracing::error!("a stage was restarting, and a batch was lost");
        }
    }
}

/// What the stages share.
pub(super) struct Stages {
    pub(super) pool: Arc<ThreadPool>,
    /// A GPU, and the threads that wait for it, so that the pool's need not.
    pub(super) gpu: Option<(Arc<Gpu>, ThreadPool)>,
    pub(super) router: Address<router::Route>,
    pub(super) pq_filter: Address<pq_filter::Filter>,
    pub(super) verifier: Address<verifier::Verify>,
}

/// A batch, its right to be in flight, and where its answer goes.
pub(super) struct Ticket {
    pub(super) batch: Batch,
    pub(super) reply: Sender<Answer>,
    pub(super) _permit: OwnedSemaphorePermit,
}

impl Ticket {
    pub(super) fn answer(self, answer: Answer) {
        // A caller who has gone needs no answer.
        let _ = self.reply.send(answer);
    }
}

impl Stages {
    /// Does a stage's `work` on the pool and gives its result to `then`. An error or a panic answers
    /// this ticket and touches no other.
    pub(super) fn run<T>(
        self: &Arc<Self>,
        stage: Stage,
        ticket: Ticket,
        work: impl FnOnce(&Batch) -> Result<T> + Send + 'static,
        then: impl FnOnce(&Self, Ticket, T) + Send + 'static,
    ) {
        let stages = self.clone();
        self.pool.spawn_fifo(move || match contain(|| ticket.batch.timed(stage, || work(&ticket.batch))) {
            Ok(result) => then(&stages, ticket, result),
            Err(error) => ticket.answer(Err(error)),
        });
    }

    /// As [`Stages::run`], but first offers the work to the GPU, if there is one.
    pub(super) fn offer<I: Send + 'static, T: 'static>(
        self: &Arc<Self>,
        stage: Stage,
        (ticket, input): (Ticket, I),
        on_gpu: fn(&Arc<Gpu>, &Batch, &I) -> Result<Option<T>>,
        on_cpu: fn(&Batch, &I) -> Result<T>,
        then: fn(&Self, Ticket, I, T),
    ) {
        let on_pool = move |stages: &Arc<Self>, ticket, input| {
            let work = move |batch: &Batch| Ok((on_cpu(batch, &input)?, input));
            stages.run(stage, ticket, work, move |stages, ticket, (result, input)| then(stages, ticket, input, result));
        };
        let Some((gpu, waiters)) = &self.gpu else { return on_pool(self, ticket, input) };
        let (stages, gpu) = (self.clone(), gpu.clone());
        waiters.spawn_fifo(move || {
            match contain(|| ticket.batch.timed(stage, || on_gpu(&gpu, &ticket.batch, &input))) {
                Ok(Some(result)) => then(&stages, ticket, input, result),
                Ok(None) => on_pool(&stages, ticket, input),
                Err(error) => ticket.answer(Err(error)),
            }
        });
    }
}

/// Declares an actor that keeps no state of its own, and does `$handle` with each message.
macro_rules! stage_actor {
    ($(#[$doc:meta])* $actor:ident, $message:ty, $handle:expr) => {
        $(#[$doc])*
        pub(super) struct $actor;

        impl ractor::Actor for $actor {
            type Msg = $message;
            type State = std::sync::Arc<super::ticket::Stages>;
            type Arguments = Self::State;

            async fn pre_start(&self, _: ractor::ActorRef<$message>, stages: Self::State) -> Result<Self::State, ractor::ActorProcessingErr> {
                Ok(stages)
            }

            async fn handle(&self, _: ractor::ActorRef<$message>, message: $message, stages: &mut Self::State) -> Result<(), ractor::ActorProcessingErr> {
                $handle(stages, message);
                Ok(())
            }
        }
    };
}
pub(super) use stage_actor;
