-- Wireshark dissector for the edge-opf protocol, version 1 (docs/protocol.md). It needs no keys and checks no MAC.
-- It uses no bit operators, so that it loads under every Lua that Wireshark is built with.

local proto = Proto("edgeopf", "edge-opf")

local KINDS = {
    [0] = "hello", "request", "data up", "data down", "data across", "start", "stop", "control",
}
local HELLO, DATA_UP, DATA_ACROSS, START, STOP, CONTROL = 0, 2, 4, 5, 6, 7
local POLL, REPLY, MORE, ENCRYPTED = 1, 2, 4, 64

local f = proto.fields
f.version = ProtoField.uint8("edgeopf.version", "Version")
f.link = ProtoField.bytes("edgeopf.link", "Link tag")
f.boot = ProtoField.uint64("edgeopf.boot", "Sender's boot", base.HEX)
f.counter = ProtoField.uint64("edgeopf.counter", "Counter")
f.kind = ProtoField.uint8("edgeopf.kind", "Kind", base.DEC, KINDS)
f.sender = ProtoField.string("edgeopf.sender", "From bus")
f.receiver = ProtoField.string("edgeopf.receiver", "To bus")
f.bus = ProtoField.string("edgeopf.bus", "Either bus")
f.run = ProtoField.uint32("edgeopf.run", "Run", base.HEX)
f.round = ProtoField.uint32("edgeopf.round", "Round")
f.flags = ProtoField.uint8("edgeopf.flags", "Flags", base.HEX)
f.poll = ProtoField.bool("edgeopf.poll", "Poll (a resend or a keepalive)", 8, nil, POLL)
f.reply = ProtoField.bool("edgeopf.reply", "Reply to a poll", 8, nil, REPLY)
f.more = ProtoField.bool("edgeopf.more", "More pieces follow", 8, nil, MORE)
f.encrypted = ProtoField.bool("edgeopf.encrypted", "Payload is encrypted", 8, nil, ENCRYPTED)
f.have = ProtoField.uint32("edgeopf.have", "Has packets below")
f.want = ProtoField.uint32("edgeopf.want", "Requests this many more")
f.seq = ProtoField.uint32("edgeopf.seq", "Number")
f.payload = ProtoField.bytes("edgeopf.payload", "Payload")
f.value = ProtoField.double("edgeopf.value", "Value")
f.challenge = ProtoField.uint64("edgeopf.challenge", "Challenge", base.HEX)
f.echo = ProtoField.uint64("edgeopf.echo", "Echo", base.HEX)
f.digest = ProtoField.bytes("edgeopf.terms", "Digest")  -- saved filters use this name
f.setting = ProtoField.string("edgeopf.setting", "Setting")
f.mac = ProtoField.bytes("edgeopf.mac", "MAC")

-- msgpack markers that are followed by a number or a length of this many bytes.
local SIZED = {
    [0xcc] = { "uint", 1 }, [0xcd] = { "uint", 2 }, [0xce] = { "uint", 4 }, [0xcf] = { "uint", 8 },
    [0xc4] = { "bin", 1 }, [0xc5] = { "bin", 2 }, [0xd9] = { "str", 1 }, [0xda] = { "str", 2 },
    [0xcb] = { "float", 8 },
}
local WORDS = { [0xc0] = "none", [0xc2] = "false", [0xc3] = "true" }
local SHAPE = {
    "uint", "bin", "uint", "uint", "uint", "str", "str", "uint", "uint", "uint", "uint", "uint", "uint", "bin", "bin",
}

-- The scalar at `at`, as its type and the range of its content, and where the next begins. Nil if there is none.
local function scalar(tvb, at, stop)
    if at >= stop then return nil end
    local marker = tvb(at, 1):uint()
    local kind, first, length
    if marker < 0x80 then
        kind, first, length = "uint", at, 1
    elseif WORDS[marker] then
        kind, first, length = "word", at, 1
    elseif marker >= 0xa0 and marker < 0xc0 then
        kind, first, length = "str", at + 1, marker - 0xa0
    elseif SIZED[marker] then
        kind, first, length = SIZED[marker][1], at + 1, SIZED[marker][2]
        if kind == "bin" or kind == "str" then
            if first + length > stop then return nil end
            first, length = first + length, tvb(first, length):uint()
        end
    end
    if not kind or first + length > stop then return nil end
    return { kind = kind, range = tvb(first, length) }, first + length
end

local function text(item)
    if item.kind == "str" then return item.range:string(ENC_UTF_8) end
    if item.kind == "float" then return tostring(item.range:float()) end
    if item.kind == "word" then return WORDS[item.range:uint()] end
    return item.kind == "uint" and tostring(item.range:uint64()) or "..."
end

-- The ranges of the fifteen fields, or nil if this is not one of our packets.
local function split(tvb)
    if tvb:len() < 30 or tvb(0, 4):uint() ~= 0x9f01c404 then return nil end
    local ranges, at = {}, 1
    for index, kind in ipairs(SHAPE) do
        local item
        item, at = scalar(tvb, at, tvb:len())
        if not item or item.kind ~= kind then return nil end
        if kind == "uint" and index > 4 and item.range:len() > 4 then return nil end
        ranges[index] = item.range
    end
    return at == tvb:len() and ranges or nil
end

-- The plain entries at the start of a small map.
local function add_settings(tvb, payload, tree)
    local at, stop, shown = payload:offset() + 1, payload:offset() + payload:len(), {}
    local entries = payload(0, 1):uint() - 0x80
    for _ = 1, entries < 16 and entries or 0 do
        local key, middle = scalar(tvb, at, stop)
        if not key or key.kind ~= "str" then break end
        local value, after = scalar(tvb, middle, stop)
        if not value then break end
        shown[#shown + 1] = text(key) .. "=" .. text(value)
        tree:add(f.setting, tvb(at, after - at), shown[#shown])
        at = after
    end
    return table.concat(shown, " ")
end

local function add_payload(tvb, kind, encrypted, payload, tree)
    if payload:len() == 0 then return "" end
    local branch = tree:add(f.payload, payload)
    if encrypted then
        return "(encrypted)"
    elseif kind >= DATA_UP and kind <= DATA_ACROSS then
        local values = {}
        for at = 0, payload:len() - 8, 8 do
            branch:add_le(f.value, payload(at, 8))
            values[#values + 1] = string.format("%.6g", payload(at, 8):le_float())
        end
        return "[" .. table.concat(values, " ", 1, math.min(#values, 6)) .. (#values > 6 and " ...]" or "]")
    elseif kind == HELLO and payload:len() == 24 then
        branch:add_le(f.challenge, payload(0, 8))
        branch:add_le(f.echo, payload(8, 8))
        branch:add(f.digest, payload(16, 8))
    elseif kind == START or kind == STOP or kind == CONTROL then
        return add_settings(tvb, payload, branch)
    end
    return ""
end

local function dissect(tvb, pinfo, root)
    local r = split(tvb)
    if not r then return false end
    local kind, sender, receiver = r[5]:uint(), r[6]:string(ENC_UTF_8), r[7]:string(ENC_UTF_8)
    local tree = root:add(proto, tvb())
    tree:add(f.kind, r[5])
    tree:add(f.sender, r[6], sender)
    tree:add(f.receiver, r[7], receiver)
    tree:add(f.bus, r[6], sender):set_hidden()
    tree:add(f.bus, r[7], receiver):set_hidden()
    tree:add(f.run, r[8])
    tree:add(f.round, r[9])
    local flags = tree:add(f.flags, r[10])
    for _, field in ipairs({ f.poll, f.reply, f.more, f.encrypted }) do flags:add(field, r[10]) end
    tree:add(f.have, r[11])
    tree:add(f.want, r[12])
    tree:add(f.seq, r[13])
    local encrypted = r[10]:uint() % (2 * ENCRYPTED) >= ENCRYPTED
    local content = add_payload(tvb, kind, encrypted, r[14], tree)
    tree:add(f.version, r[1])
    tree:add(f.link, r[2])
    tree:add(f.boot, r[3], r[3]:uint64())
    tree:add(f.counter, r[4], r[4]:uint64())
    tree:add(f.mac, r[15])

    local round = kind >= 1 and kind <= DATA_ACROSS and ", round " .. r[9]:uint() or ""
    local poll = r[10]:uint() % 2 == POLL and " (poll)" or ""
    pinfo.cols.protocol = "edge-opf"
    pinfo.cols.info = string.format("%s > %s: %s%s%s %s", sender, receiver, KINDS[kind] or "unknown", round, poll, content)
    return true
end

function proto.dissector(tvb, pinfo, root)
    return dissect(tvb, pinfo, root) and tvb:len() or 0
end

proto:register_heuristic("udp", dissect)
DissectorTable.get("udp.port"):add_for_decode_as(proto)
