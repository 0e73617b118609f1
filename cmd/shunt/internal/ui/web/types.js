// The JSON that the server sends. This file has only types, and is never loaded.

/**
 * @typedef {{file?: string, line?: number}} Origin
 * @typedef {{rate: number, errors: number}} Load Both are for each second.
 * @typedef {'http' | 'relay' | 'tcp' | 'udp'} Kind
 * @typedef {'none' | 'tls' | 'mutual' | 'partly'} Encryption
 * @typedef {{encryption: Encryption, ready: number, endpoints: number, dialled?: boolean}} Reach
 *
 * @typedef {Load & {to: string, wanted: number, observed: number, p50?: number, p99?: number, encryption: Encryption, drawn?: boolean}} Edge
 * @typedef {Load & {service: string, port: number, kind: Kind, route: string, match?: string, action?: string, origin?: Origin,
 *   edges: Edge[], estimated?: boolean}} Rule
 * @typedef {Load & {namespace?: string, name?: string, version?: string, listener?: string, encryption?: Encryption,
 *   calls: (Load & {rule: number})[]}} Caller
 * @typedef {{callers: Caller[], rules: Rule[], destinations: (Load & Reach & {name: string})[], matching: number}} Graph
 *
 * @typedef {Load & {name: string, namespace?: string, addresses?: string[], planes: string[], rules: number}} Service
 * @typedef {{service: string, port: number, kind: Kind, name: string, match: string, action?: string, origin?: Origin,
 *   destinations?: {name: string, percent: number}[]}} Route
 * @typedef {{destination: string, address?: string, hostname?: string, state: string, weight?: number, priority?: number,
 *   labels?: Record<string, string>, problem?: string, failuresSeen?: string, failures?: {kind: string, count: number, cause?: string}[]}} Endpoint
 * @typedef {{addresses: {transport: string, address: string, plane: string, why: string, origin?: Origin}[], routes: Route[] | null,
 *   endpoints: Endpoint[], destinations: Record<string, Reach>, moreEndpoints?: number, error?: string}} Detail
 *
 * @typedef {{ready: boolean, version: string, started: string, applied?: string, identity: boolean, services: number, endpoints: number,
 *   workloads: number, seconds: number, loads: Partial<Record<Kind, Load>>, inbound: Load, denied: number}} Daemon
 * @typedef {{severity: 'error' | 'warning', topic: string, text: string, origin?: Origin}} Problem
 * @typedef {object} State With `away`, there is nothing else. Otherwise each view gets only its own part.
 * @property {string} node
 * @property {string} [away]
 * @property {string} [awaySince]
 * @property {Daemon} daemon
 * @property {Problem[]} [problems]
 * @property {number} [moreProblems]
 * @property {Graph} graph
 * @property {{services: Service[], matching: number}} listing
 * @property {Detail} detail
 * @property {(Load & {name: string, address: string, origin: Origin, error?: string})[]} [listeners]
 * @property {{namespace: string, policy: string, result: string, total: number, rate: number}[]} [decisions]
 *
 * @typedef {{namespace: string, labels?: Record<string, string>}} Identity
 * @typedef {{time: string, protocol: string, method?: string, host?: string, path?: string, status?: number, grpcStatus?: string,
 *   verdict?: string, reason?: string, detail?: string, policy?: string, audit?: string, dryRun?: string, service?: string, route?: string,
 *   destination?: string, upstream?: string, dialled?: string, tries?: number, milliseconds: number, caller: Identity, mutualTLS?: boolean,
 *   from?: {namespace?: string, name?: string, version?: string}, inbound?: boolean, source?: string,
 *   lost?: number, failed?: boolean, error?: string}} Flow
 *
 * @typedef {{name: string, origin?: Origin, why: string, percent?: number}} Tried
 * @typedef {{endpoints?: string[], encrypted: boolean, serverIdentities?: string[], plane: string, allowed: boolean, status?: number,
 *   why: string, origin?: Origin, audit?: string, dryRun?: string}} Access
 * @typedef {{name: string, percent: number, problem?: string, balancer?: string, tls?: boolean, endpoints: Endpoint[] | null,
 *   access?: Access[], changes?: string[]}} Destination
 * @typedef {{transport: string, dialled: string, caller: Identity, request?: string, notes?: string[], service?: string, origin?: Origin,
 *   plane: string, why: string, termination?: Origin, access?: Access, missed: Tried[] | null, rule: Tried | null, outcome: string,
 *   status?: number, reason?: string, location?: string, destinations: Destination[] | null, timeout?: string,
 *   retries?: {attempts: number, on: string[] | null}, faults?: string[], mirrors?: string[], rateLimits?: number}} Answer
 *
 * @typedef {object} View
 * @property {number} [limit] How many items it asks for at first.
 * @property {(state: State, query: URLSearchParams) => void} [show] Draws each new state.
 * @property {(query: URLSearchParams, signal: AbortSignal) => void} [run] Does its own asking, until the signal.
 */

export {};
