//! Which columns look like secrets, by their names. Pure.
//!
//! A wrong guess only leaves a column out, and says so, so it errs on that side.

/// These count anywhere in a name, whatever separates their letters.
const PARTS: &str = "password passwd passwrd passphrase passcode passhash passwort kennwort wachtwoord \
    motdepasse contrasena pwd pswd pwhash secret credential apikey privatekey privkey accesskey authkey \
    signingkey encryptionkey licensekey sessionkey sessionid activationkey encrypted ciphertext bcrypt \
    recoverycode backupcode authcode resetcode verificationcode securitycode securityanswer \
    securitystamp creditcard cardnumber socialsecurity totp mnemonic seedphrase connectionstring";

/// These count only as whole words, since they are part of harmless ones.
const WORDS: &str =
    "pass pw psw senha token tokens salt hash hashed digest otp mfa pin ssn cvv cvc iban jwt";

/// Harmless words that hold one of `PARTS`.
const HARMLESS: [&str; 3] = ["secretar", "secretion", "secretor"];

pub fn looks_like_a_secret(column: &str) -> bool {
    let words = words_of(column);
    let letters: String = column
        .to_lowercase()
        .chars()
        .filter_map(plain_letter)
        .collect();
    let letters = HARMLESS
        .iter()
        .fold(letters, |letters, word| letters.replace(word, " "));
    PARTS.split(' ').any(|part| letters.contains(part))
        || WORDS
            .split(' ')
            .any(|secret| words.iter().any(|word| word == secret))
        || words
            .iter()
            .any(|word| word.ends_with("token") || word.ends_with("tokens"))
}

/// In lower case. A capital after a small letter starts a word.
fn words_of(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut follows_a_small_letter = false;
    for character in name.chars() {
        if character.is_uppercase() && follows_a_small_letter {
            spaced.push(' ');
        }
        spaced.extend(character.to_lowercase());
        follows_a_small_letter = character.is_lowercase();
    }
    spaced
        .split(|character: char| !character.is_alphabetic())
        .map(String::from)
        .collect()
}

/// The letter that a character is or stands for.
fn plain_letter(character: char) -> Option<char> {
    match character {
        '0' => Some('o'),
        '1' => Some('i'),
        '3' => Some('e'),
        '4' | '@' => Some('a'),
        '5' | '$' => Some('s'),
        'ñ' => Some('n'),
        letter => letter.is_alphabetic().then_some(letter),
    }
}
