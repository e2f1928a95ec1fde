//! The languages of text fields.

use crate::named::named_enum;

named_enum!(
    /// The language of a text field, which decides how its words are stemmed.
    #[derive(Default)]
    Language, "language", {
        /// Words are not stemmed.
        #[default]
        None = "none",
        /// Arabic.
        Arabic = "arabic",
        /// Danish.
        Danish = "danish",
        /// Dutch.
        Dutch = "dutch",
        /// English.
        English = "english",
        /// Finnish.
        Finnish = "finnish",
        /// French.
        French = "french",
        /// German.
        German = "german",
        /// Greek.
        Greek = "greek",
        /// Hungarian.
        Hungarian = "hungarian",
        /// Italian.
        Italian = "italian",
        /// Norwegian.
        Norwegian = "norwegian",
        /// Portuguese.
        Portuguese = "portuguese",
        /// Romanian.
        Romanian = "romanian",
        /// Russian.
        Russian = "russian",
        /// Spanish.
        Spanish = "spanish",
        /// Swedish.
        Swedish = "swedish",
        /// Tamil.
        Tamil = "tamil",
        /// Turkish.
        Turkish = "turkish",
        /// Chinese.
        Chinese = "chinese",
        /// Japanese.
        Japanese = "japanese",
        /// Korean.
        Korean = "korean",
    }
);
