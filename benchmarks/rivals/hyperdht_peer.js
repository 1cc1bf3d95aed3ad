// One hyperdht node, driven over standard input and output by benchmarks/nat_matrix.py.
// Usage: hyperdht_peer.js BOOTSTRAP_IP bootstrap|public|dial|listen
const readline = require('readline')
const DHT = require('hyperdht')

const PORT = 49737
const [host, role] = process.argv.slice(2)
// Always given, or hyperdht would look for its public bootstrap nodes.
const bootstrap = [{ host, port: PORT }]

async function main() {
  const lines = readline.createInterface({ input: process.stdin })[Symbol.asyncIterator]()
  const dht =
    role === 'bootstrap'
      ? DHT.bootstrapper(PORT, host)
      : new DHT(role === 'public' ? { bootstrap, ephemeral: false, firewalled: false } : { bootstrap })
  await dht.fullyBootstrapped()
  if (role === 'listen') {
    await dht.createServer((socket) => socket.on('error', () => {}).pipe(socket)).listen()
  }
  console.log('ready', dht.defaultKeyPair.publicKey.toString('hex'))
  if (role !== 'dial') return

  const key = Buffer.from((await lines.next()).value, 'hex')
  const started = performance.now()
  const socket = dht.connect(key)
  socket.on('open', () => console.log('open', (performance.now() - started) / 1000))
  socket.on('error', (error) => console.log('failed', error.code))
  socket.on('data', () => console.log('echoed'))
  await lines.next()
  socket.write('echo')
}

main()
