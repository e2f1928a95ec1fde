//! Snowball stemming, with a cache of recent words on each thread.
//!
//! Stemming a word costs many times more than finding it in a text, and a few thousand words make up most of any text.

use std::borrow::Cow;
use std::cell::RefCell;

use frostem::{Algorithm, Stemmer};

use super::language::Language;

/// The size of a cached word or stem: up to 31 bytes of text padded with zeros, and one more byte.
const SLOT_BYTES: usize = 32;
/// The cache is direct-mapped, with 2 to this power entries, and so takes 1 MiB.
const CACHE_BITS: u32 = 14;

/// A word whose last byte is 1 + the number of the algorithm, and its stem, whose last byte is the stem's length.
type Entry = [[u8; SLOT_BYTES]; 2];

thread_local! {
    static CACHE: RefCell<Vec<Entry>> = RefCell::new(bytemuck::zeroed_vec(1 << CACHE_BITS));
}

pub(super) fn algorithm_of(language: Language) -> Option<Algorithm> {
    Some(match language {
        Language::Arabic => Algorithm::Arabic,
        Language::Danish => Algorithm::Danish,
        Language::Dutch => Algorithm::Dutch,
        Language::English => Algorithm::English,
        Language::Finnish => Algorithm::Finnish,
        Language::French => Algorithm::French,
        Language::German => Algorithm::German,
        Language::Greek => Algorithm::Greek,
        Language::Hungarian => Algorithm::Hungarian,
        Language::Italian => Algorithm::Italian,
        Language::Norwegian => Algorithm::Norwegian,
        Language::Portuguese => Algorithm::Portuguese,
        Language::Romanian => Algorithm::Romanian,
        Language::Russian => Algorithm::Russian,
        Language::Spanish => Algorithm::Spanish,
        Language::Swedish => Algorithm::Swedish,
        Language::Tamil => Algorithm::Tamil,
        Language::Turkish => Algorithm::Turkish,
        Language::None | Language::Chinese | Language::Japanese | Language::Korean => return None,
    })
}

/// Calls `visit` with the stem of `word`, which is in lower case and has no zero byte.
pub(super) fn with_stem(algorithm: Algorithm, word: &str, visit: impl FnOnce(&str)) {
    let Some(key) = slot(word, algorithm as u8 + 1) else { return visit(&stem(algorithm, word)) };
    let words: [u64; SLOT_BYTES / 8] = bytemuck::cast(key);
    // Fibonacci hashing: the multiplier is 2^64 divided by the golden ratio.
    let hash = words.iter().fold(0u64, |hash, word| (hash.rotate_left(29) ^ word).wrapping_mul(0x9E37_79B9_7F4A_7C15));
    let position = (hash >> (64 - CACHE_BITS)) as usize;
    let [cached_key, cached] = CACHE.with_borrow(|cache| cache[position]);
    if cached_key == key
        && let Ok(stem) = str::from_utf8(&cached[..cached[SLOT_BYTES - 1].into()])
    {
        return visit(stem);
    }
    let stem = stem(algorithm, word);
    if let Some(value) = slot(&stem, stem.len() as u8) {
        CACHE.with_borrow_mut(|cache| cache[position] = [key, value]);
    }
    visit(&stem);
}

/// The word is its own stem if the stemmer removes all of it.
fn stem(algorithm: Algorithm, word: &str) -> Cow<'_, str> {
    let stem = Stemmer::new(algorithm).stem(word);
    if stem.is_empty() { word.into() } else { stem }
}

/// `None` if `text` is too long to cache.
fn slot(text: &str, last_byte: u8) -> Option<[u8; SLOT_BYTES]> {
    let mut slot = [0; SLOT_BYTES];
    slot[..SLOT_BYTES - 1].get_mut(..text.len())?.copy_from_slice(text.as_bytes());
    slot[SLOT_BYTES - 1] = last_byte;
    Some(slot)
}
