//! The enums that the resources and the rendered policy share: trust, side effect, visibility, and what a limit
//! is counted for.

use serde::{Deserialize, Serialize};

macro_rules! vocabulary {
    ($(#[$meta:meta])* $name:ident { $($(#[$attribute:meta])* $variant:ident = $text:literal),+ }) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
        $(#[$meta])*
        pub enum $name {
            $($(#[$attribute])* #[serde(rename = $text)] $variant),+
        }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $text),+
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.as_str())
            }
        }

        impl std::str::FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                let found = Self::ALL.iter().copied().find(|value| value.as_str() == text);
                found.ok_or_else(|| format!("expected one of {}", [$($text),+].join(", ")))
            }
        }
    };
}

pub(crate) use vocabulary;

vocabulary! {
    /// A level of trust or risk.
    #[derive(Default)]
    Trust { #[default] Low = "low", Medium = "medium", High = "high" }
}

vocabulary! {
    /// What calling a tool does.
    SideEffect { Read = "read", Write = "write", Destructive = "destructive" }
}

vocabulary! {
    /// Who may see an item: its owner, the server's team, or anyone authenticated.
    Visibility { Private = "private", Team = "team", Public = "public" }
}

vocabulary! {
    /// What has a count of its own under a limit: each person, agent, team or consented session.
    Per { Human = "human", Agent = "agent", Team = "team", Session = "session" }
}

/// A set of side effects.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<SideEffect>", into = "Vec<SideEffect>")]
pub struct Effects(u8);

impl Effects {
    pub const ALL: Self = Self(0b111);

    pub fn contains(self, effect: SideEffect) -> bool {
        self.0 & (1 << effect as u8) != 0
    }

    pub fn iter(self) -> impl Iterator<Item = SideEffect> {
        SideEffect::ALL.iter().copied().filter(move |effect| self.contains(*effect))
    }
}

impl FromIterator<SideEffect> for Effects {
    fn from_iter<I: IntoIterator<Item = SideEffect>>(effects: I) -> Self {
        Self(effects.into_iter().fold(0, |bits, effect| bits | (1 << effect as u8)))
    }
}

impl From<Vec<SideEffect>> for Effects {
    fn from(effects: Vec<SideEffect>) -> Self {
        effects.into_iter().collect()
    }
}

impl From<Effects> for Vec<SideEffect> {
    fn from(effects: Effects) -> Self {
        effects.iter().collect()
    }
}
