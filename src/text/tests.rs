use proptest::prelude::*;

use super::{Analyzer, Language};

fn analyzer(language: &str) -> Analyzer {
    Analyzer::new(language.parse().unwrap())
}

fn stored(analyzer: Analyzer, text: &str) -> Vec<String> {
    let mut terms = Vec::new();
    analyzer.document_terms(text, |term| terms.push(term.to_owned()));
    terms
}

fn searched(analyzer: Analyzer, text: &str) -> Vec<String> {
    let mut terms = Vec::new();
    analyzer.query_terms(text, |term| terms.push(term.to_owned()));
    terms
}

#[test]
fn words_are_split_at_everything_but_letters_and_digits() {
    assert_eq!(stored(Analyzer::plain(), "It's 3.5 snake_case-X2\0!"), ["it", "s", "3", "5", "snake", "case", "x2"]);
    assert_eq!(stored(Analyzer::plain(), "हिन्दी—भाषा ❤\u{FE0F} Acme™"), ["हिन्दी", "भाषा", "acme"]);
}

#[test]
fn spellings_of_one_word_give_one_term() {
    let pairs =
        [("Cafe\u{301}", "CAFÉ"), ("Straße", "STRASSE"), ("ΟΔΟΣ", "οδος"), ("ＡＢ１", "ab1"), ("ﬁ\u{AD}ne", "fine")];
    for (one, other) in pairs {
        assert_eq!(stored(Analyzer::plain(), one).len(), 1);
        assert_eq!(stored(Analyzer::plain(), one), stored(Analyzer::plain(), other));
    }
    assert_eq!(stored(analyzer("turkish"), "IRMAK İzmir"), stored(analyzer("turkish"), "ırmak izmir"));
}

#[test]
fn each_language_has_its_own_stems_in_the_cache() {
    for _ in 0..2 {
        assert_eq!(stored(analyzer("english"), "Running katzen"), ["run", "katzen"]);
        assert_eq!(stored(analyzer("german"), "Running katzen"), ["running", "katz"]);
        assert_eq!(stored(analyzer("russian"), "книгами достопримечательности"), ["книг", "достопримечательн"]);
    }
}

#[test]
fn the_stems_are_those_of_snowball_3() {
    assert_eq!(stored(analyzer("english"), "added university international"), ["add", "universiti", "internat"]);
    assert_eq!(stored(analyzer("greek"), "ισαισα").len(), 1);
}

#[test]
fn the_length_limit_counts_characters() {
    for letter in ["x", "ж"] {
        let text = format!("{} {}", letter.repeat(39), letter.repeat(40));
        assert_eq!(stored(Analyzer::plain(), &text), [letter.repeat(39)]);
    }
}

#[test]
fn unspaced_scripts_become_bigrams() {
    let english = analyzer("english");
    assert_eq!(stored(english, "東京都cats。猫"), ["東", "東京", "京", "京都", "都", "cat", "猫"]);
    assert_eq!(searched(english, "東京都cats。猫"), ["東京", "京都", "cat", "猫"]);
    assert_eq!(searched(english, "ﾃﾞｰﾀ"), ["デー", "ータ"]);
    assert_eq!(searched(english, "ที่นี่"), ["ที่นี่"]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn a_text_has_all_terms_of_itself_as_a_query(text in "(\\PC{0,9}|[α-ωά-ώ]{1,9}|[ء-ي]{1,9}|[அ-்]{1,9}|[a-zçğı]{1,9}| ){0,9}") {
        for analyzer in Language::NAMES.iter().map(|name| analyzer(name)) {
            let terms = stored(analyzer, &text);
            prop_assert!(terms.iter().all(|term| (1..=255).contains(&term.len())));
            prop_assert!(searched(analyzer, &text).iter().all(|term| terms.contains(term)));
        }
    }

    #[test]
    fn ascii_is_analyzed_alike_next_to_other_characters(text in "[ -~]{0,60}") {
        prop_assert_eq!(stored(analyzer("english"), &text), stored(analyzer("english"), &format!("{text}…")));
    }
}
