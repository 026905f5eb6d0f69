-- One controller's round on one partition: check that it still owns its shards, append what it
-- received and decided, and read what the others received. store.py describes the keys.
local state, reports, packets, uplinks, unconfirmed, calibration, receipts = unpack(KEYS)
local me, writer, cursor, known_birth, known_calibration = unpack(ARGV, 1, 5)
local new_reports, new_packets, new_calibration, new_receipts = unpack(ARGV, 6, 9)
local now_ms, serial, held, wanted, shards, chores, reports_from_ms, packets_from_ms, open, batches =
  struct.unpack('<i8i8I4I4I4Bi8i8I4I4', ARGV[10])
local FIRST_BATCH = 11

local call = redis.call
local LEASE_MS, ABANDONED_MS, CALIBRATION_MS = 3000, 3600000, 30 * 86400000
local MOST_READ, MOST_ADOPTED = 64, 100
local INTACT, FENCED, LOST = 0, 1, 2
local LEAVE = 2
-- A member is when its lease ends, its last serial, its shards, how far back it needs two logs,
-- and how many packets it has open.
local MEMBER = '<i8i8I4i8i8I4'

local function text(number)
  return string.format('%d', number)
end

if now_ms == 0 then
  local time = call('TIME')
  now_ms = time[1] * 1000 + math.floor(time[2] / 1000)
end

local birth, mine, last_ms, count, calibrated =
  unpack(call('HMGET', state, 'birth', 'member:' .. me, 'last_ms', 'count', 'calibrated'))
last_ms, count = math.max(now_ms, tonumber(last_ms) or 0), tonumber(count) or 0
if not birth then
  birth = me .. ':' .. text(serial)
  call('HSET', state, 'birth', birth)
end

local function append(key, ...)
  count = count + 1
  local id = call('XADD', key, text(last_ms) .. '-' .. text(count), ...)
  call('PEXPIRE', key, ABANDONED_MS)
  return id
end

-- A member that is gone was dropped by another, unless Redis has lost everything.
local status, lease_ms, stored_serial, stored_held = INTACT, now_ms, 0, 0
if mine then
  lease_ms, stored_serial, stored_held = struct.unpack(MEMBER, mine)
end
if known_birth ~= '' and (birth ~= known_birth or mine and stored_serial < serial - 1) then
  status = LOST
elseif known_birth ~= '' and not mine then
  status = FENCED
end
local repeated = stored_serial == serial

local looks_around = chores > 0 or status ~= INTACT or repeated or lease_ms < now_ms
local members, live, orphans, owned = {}, {[me] = true}, repeated, stored_held
local reports_until_ms, packets_until_ms, taken, open_elsewhere = reports_from_ms, packets_from_ms, 0, 0
if looks_around then
  local fields = call('HGETALL', state)
  for at = 1, #fields, 2 do
    local name = string.match(fields[at], '^member:(.+)')
    orphans = orphans or fields[at] == 'orphans'
    if name and name ~= me then
      local ends_ms, _, theirs, reports_ms, packets_ms, count = struct.unpack(MEMBER, fields[at + 1])
      -- If our own lease has run out too, Redis was away. The others get time to come back.
      if lease_ms < now_ms and ends_ms < now_ms then
        ends_ms = now_ms + LEASE_MS
        call('HSET', state, fields[at], struct.pack('<i8', ends_ms) .. string.sub(fields[at + 1], 9))
      end
      if ends_ms < now_ms then
        call('HDEL', state, fields[at])
        orphans = true
      else
        members[#members + 1], live[name], taken = name, true, bit.bor(taken, theirs)
        open_elsewhere = open_elsewhere + count
        if theirs ~= 0 then
          reports_until_ms = math.min(reports_until_ms, reports_ms)
          packets_until_ms = math.min(packets_until_ms, packets_ms)
        end
      end
    end
  end
  if bit.band(held, taken) ~= 0 and not repeated then
    status = FENCED
  end
  owned = bit.band(wanted, bit.bnot(taken))
end

local read, caught_up = {}, true
if cursor ~= '' then
  local entries = call('XRANGE', reports, '(' .. cursor, '+', 'COUNT', MOST_READ)
  for _, entry in ipairs(entries) do
    cursor = entry[1]
    if entry[2][2] ~= writer then
      read[#read + 1] = {cursor, entry[2][4]}
    end
  end
  caught_up = #entries < MOST_READ
end

if new_reports ~= '' and not repeated then
  local id = append(reports, 'by', writer, 'reports', new_reports)
  cursor = cursor ~= '' and caught_up and id or cursor
end
if status ~= FENCED and not repeated then
  if new_packets ~= '' then
    append(packets, 'packets', new_packets)
  end
  for at = FIRST_BATCH, FIRST_BATCH + 2 * batches - 1, 2 do
    append(uplinks, 'token', ARGV[at], 'uplinks', ARGV[at + 1])
    if ARGV[at] ~= '' then
      call('ZADD', unconfirmed, text(last_ms), me .. ' ' .. ARGV[at])
      call('PEXPIRE', unconfirmed, ABANDONED_MS)
    end
  end
  if new_calibration ~= '' then
    calibrated = me .. ':' .. text(serial)
    known_calibration = calibrated
    call('SET', calibration, new_calibration, 'PX', CALIBRATION_MS)
    call('HSET', state, 'calibrated', calibrated)
  end
  if new_receipts ~= '' then
    call('SET', receipts, new_receipts, 'PX', ABANDONED_MS)
  end
end
for at = FIRST_BATCH + 2 * batches, #ARGV do
  call('ZREM', unconfirmed, me .. ' ' .. ARGV[at])
end

-- Take on the uplinks of controllers that are gone, and our own if our last answer was lost.
local adopted = {}
if orphans and chores ~= LEAVE then
  local waiting = call('ZRANGE', unconfirmed, 0, -1, 'WITHSCORES')
  for at = 1, #waiting, 2 do
    local owner, token = string.match(waiting[at], '(%S+) (%S+)')
    if (not live[owner] or repeated and owner == me) and #adopted < MOST_ADOPTED then
      local at_ms = text(tonumber(waiting[at + 1]))
      call('ZREM', unconfirmed, waiting[at])
      for _, entry in ipairs(call('XRANGE', uplinks, at_ms, at_ms)) do
        if entry[2][2] == token then
          call('ZADD', unconfirmed, at_ms, me .. ' ' .. token)
          adopted[#adopted + 1] = {token, entry[2][4]}
        end
      end
    end
  end
  orphans = #adopted >= MOST_ADOPTED
  call('HDEL', state, 'orphans')
end

if chores == LEAVE then
  call('HDEL', state, 'member:' .. me)
  call('HSET', state, 'last_ms', text(last_ms), 'count', text(count), 'orphans', 1)
else
  -- Whoever has just taken shards on has yet to read their logs.
  local is_new = status ~= INTACT or owned ~= held
  local member = struct.pack(
    MEMBER, now_ms + LEASE_MS, serial, owned,
    is_new and 0 or reports_from_ms, is_new and 0 or packets_from_ms, open)
  call('HSET', state, 'last_ms', text(last_ms), 'count', text(count), 'member:' .. me, member)
  if orphans then
    call('HSET', state, 'orphans', 1)
  end
  if chores > 0 and not is_new and owned ~= 0 and bit.bor(owned, taken) == shards then
    local oldest = call('ZRANGE', unconfirmed, 0, 0, 'WITHSCORES')[2]
    call('XTRIM', reports, 'MINID', text(reports_until_ms))
    call('XTRIM', uplinks, 'MINID', text(math.min(packets_until_ms, tonumber(oldest or last_ms))))
    if call('XTRIM', packets, 'MINID', text(packets_until_ms)) > 0 then
      call('HSET', state, 'forgotten_ms', text(packets_until_ms))
    end
  end
end
if looks_around then
  for _, key in ipairs({state, reports, packets, uplinks, unconfirmed, receipts}) do
    call('PEXPIRE', key, ABANDONED_MS)
  end
end

local corrections = calibrated and calibrated ~= known_calibration and call('GET', calibration)
return {
  now_ms, birth, status, owned, looks_around and members, read, cursor, caught_up and 1 or 0,
  adopted, call('ZCARD', unconfirmed), open_elsewhere, calibrated or '', corrections or '',
}
