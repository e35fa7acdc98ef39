#!/usr/bin/env bash
# Writes the tests' certificates (NAME.pem) and keys (NAME.key) into the current directory.
set -euo pipefail

ec=(-newkey ec -pkeyopt ec_paramgen_curve:P-256)
leaf=(-addext basicConstraints=CA:FALSE)
names=(-addext 'subjectAltName=DNS:a.example,DNS:localhost,IP:127.0.0.1,IP:127.99.0.1')

# make NAME OPTIONS...: a new key, and a certificate whose common name is NAME.
make() {
    openssl req -x509 -nodes -days 2 -subj "/CN=$1" -keyout "$1.key" -out "$1.pem" "${@:2}"
}

# issue AUTHORITY NAME OPTIONS...
issue() {
    make "${@:2}" -CA "$1.pem" -CAkey "$1.key"
}

make ca "${ec[@]}"
make other-ca "${ec[@]}"
make self-signed "${ec[@]}" "${names[@]}"

issue ca a "${ec[@]}" "${leaf[@]}" "${names[@]}"
issue ca renewed "${ec[@]}" "${leaf[@]}" "${names[@]}"
issue ca rsa -newkey rsa:2048 "${leaf[@]}" "${names[@]}"
issue ca p384 -newkey ec -pkeyopt ec_paramgen_curve:P-384 "${leaf[@]}" "${names[@]}"
issue ca ed25519 -newkey ed25519 "${leaf[@]}" "${names[@]}"
issue ca b "${ec[@]}" "${leaf[@]}" -addext 'subjectAltName=DNS:b.example,DNS:*.b.example'

issue ca intermediate "${ec[@]}"
issue intermediate chained "${ec[@]}" "${leaf[@]}" "${names[@]}"
cat chained.pem intermediate.pem >fullchain.pem

client=("${ec[@]}" "${leaf[@]}" -addext extendedKeyUsage=clientAuth)
issue ca alice "${client[@]}"
issue ca bob "${client[@]}"
issue other-ca stranger "${client[@]}"

openssl rsa -in rsa.key -traditional -out pkcs1.key
# As `openssl ecparam -genkey` writes it: the parameters, and then the key.
{ openssl ecparam -name prime256v1 && openssl ec -in a.key; } >sec1.key
openssl pkey -in a.key -aes128 -passout pass:secret -out encrypted.key
openssl x509 -in a.pem -text -out annotated.pem
cat a.key a.pem >combined.pem
sed 's/$/\r/' a.pem >crlf.pem
sed 's/$/\r/' a.key >crlf.key

# As ring 0.16 wrote it: PKCS#8 version 2, with an explicit tag on the public key.
{
    echo '-----BEGIN PRIVATE KEY-----'
    {
        printf '\x30\x53\x02\x01\x01'
        openssl pkey -in ed25519.key -outform der | tail -c 43
        printf '\xa1\x23'
        openssl pkey -in ed25519.key -pubout -outform der | tail -c 35
    } | base64
    echo '-----END PRIVATE KEY-----'
} >ring.key
