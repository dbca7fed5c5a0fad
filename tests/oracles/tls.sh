#!/bin/sh
# Writes tests/fixtures/tls: a throwaway authority, and its certificate for a test server on 127.0.0.1.
# The authority's key is not kept, so nothing else can be signed with it.
set -eu
out=$(cd "$(dirname "$0")/../fixtures/tls" && pwd)
scratch=$(mktemp -d)
trap 'rm -r "$scratch"' EXIT
cd "$scratch"

request() {
    openssl req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes "$@"
}
request -x509 -days 36500 -subj '/CN=flextrain test authority' -keyout authority.key -out authority.pem
request -subj '/CN=127.0.0.1' -addext subjectAltName=IP:127.0.0.1 -keyout server.key -out server.csr

# Only `openssl ca` sets both dates in every version, and fixed dates keep the test free of the clock.
printf '[ca]\ndefault_ca=own\n[own]\ndatabase=index\nnew_certs_dir=.\nserial=serial\ndefault_md=sha256\n' >ca.cnf
printf 'copy_extensions=copy\npolicy=names\n[names]\ncommonName=supplied\n' >>ca.cnf
: >index
echo 01 >serial
openssl ca -batch -config ca.cnf -cert authority.pem -keyfile authority.key -in server.csr -out server.pem \
    -startdate 20200101000000Z -enddate 21200101000000Z

cp authority.pem "$out"
openssl x509 -in server.pem -outform der -out "$out/server.der"
openssl pkcs8 -topk8 -nocrypt -in server.key -outform der -out "$out/server-key.der"
