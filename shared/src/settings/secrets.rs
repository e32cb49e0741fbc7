//! Which columns look like secrets, by their names. Pure.
//!
//! A wrong guess only leaves a column out, and says so, so it errs on that side.

/// These count anywhere in a name, whatever separates their letters.
const PARTS: &str = "password passwd passwrd passphrase passcode passhash passwort kennwort wachtwoord \
    motdepasse contrasena pwd pswd pwhash secret credential apikey privatekey privkey accesskey authkey \
    signingkey encryptionkey licensekey sessionkey sessionid activationkey encrypted ciphertext bcrypt \
    recoverycode backupcode authcode resetcode verificationcode securitycode securityanswer \
    securitystamp creditcard cardnumber socialsecurity totp mnemonic seedphrase connectionstring \
    token passkey sshkey masterkey resetkey stripekey clientkey appkey gpgkey pgpkey hmac pincode \
    otpcode confirmationcode ccnum";

/// These count only as whole words, since they are part of harmless ones.
const WORDS: &str = "psw senha hashed otp mfa pin ssn cvv cvc iban jwt";

/// These count at a word's end, since Postgres turns `UserPass` into `userpass`.
const ENDINGS: &str = "pass pw salt hash digest";

/// Harmless words that hold one of `PARTS`.
const HARMLESS_PARTS: &str = "secretary secretari secretion secretor tokeniz tokenis";

/// Harmless words with one of `ENDINGS`. They excuse no part, or `lobbypassword` would pass.
const HARMLESS_ENDINGS: &str = "compass bypass basalt geohash";

/// Whether a column of this name may hold a password, a key or the like.
pub fn looks_like_a_secret(column: &str) -> bool {
    let words = words_of(column);
    let without_harmless = HARMLESS_PARTS
        .split(' ')
        .fold(column.to_lowercase(), |name, word| name.replace(word, ""));
    let letters = String::from_iter(without_harmless.chars().filter_map(plain_letter));
    let has_a_secret_ending = |word: &String| {
        let ends_with_one_of = |list: &str| list.split(' ').any(|end| word.ends_with(end));
        ends_with_one_of(ENDINGS) && !ends_with_one_of(HARMLESS_ENDINGS)
    };
    let is_a_secret_word = |word: &String| WORDS.split(' ').any(|secret| secret == word);
    PARTS.split(' ').any(|part| letters.contains(part))
        || words.iter().any(is_a_secret_word)
        || words.iter().any(has_a_secret_ending)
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
