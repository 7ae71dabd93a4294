-- Arguments: object size, objects, providers, a label for new URLs, one miss in how many requests
-- (0 for none), extra header lines, and the ids of the server's processes.
local ffi = require("ffi")
ffi.cdef("int clock_gettime(int clock, long *time);")

-- By then every handshake is over, and what follows is the steady state.
local WARM_SECONDS = 0.4
local size, objects, providers, label, miss_every, extra, pids
local requests, count, began, is_warm = {}, 0, nil, false

local function now()
    local time = ffi.new("long[2]")
    ffi.C.clock_gettime(1, time)
    return tonumber(time[0]) + tonumber(time[1]) / 1e9
end

local function cpu_ticks()
    local ticks = 0
    for pid in pids:gmatch("%d+") do
        local file = io.open("/proc/" .. pid .. "/stat")
        local user, system = file:read("*a"):match("%) " .. string.rep("%S+ ", 11) .. "(%d+) (%d+)")
        file:close()
        ticks = ticks + user + system
    end
    return ticks
end

local function format(number, query)
    return string.format("GET /%d/%d%s HTTP/1.1\r\nHost: p%d.bench.example\r\n%s\r\n",
                         size, number, query, number % providers, extra)
end

function init(args)
    size, objects, providers = tonumber(args[1]), tonumber(args[2]), tonumber(args[3])
    label, miss_every, extra, pids = args[4], tonumber(args[5]), args[6], args[7]
    -- Zipf 0.8, drawn ahead so that wrk stays cheap.
    local cumulative, total = {}, 0
    for rank = 1, objects do
        total = total + rank ^ -0.8
        cumulative[rank] = total
    end
    math.randomseed(1)
    for draw = 1, 200000 do
        local wanted, low, high = math.random() * total, 1, objects
        while low < high do
            local middle = math.floor((low + high) / 2)
            if cumulative[middle] < wanted then low = middle + 1 else high = middle end
        end
        -- Past the origin's 1,000 files, the query tells objects apart.
        local number = low - 1
        requests[draw] = format(number % 1000, number >= 1000 and "?fill" .. number or "")
    end
end

function request()
    count = count + 1
    if not is_warm then
        began = began or now()
        if now() - began >= WARM_SECONDS then
            is_warm = true
            print(string.format("WARM %d %d %d", count, (now() - began) * 1e6, cpu_ticks()))
        end
    end
    if miss_every > 0 and count % miss_every == 0 then
        return format(count / miss_every % 1000, "?" .. label .. count)
    end
    return requests[count % #requests + 1]
end

function done(summary)
    local errors = summary.errors
    print(string.format("RESULT %d %d %d %d", summary.requests, summary.duration, summary.bytes,
        errors.connect + errors.read + errors.write + errors.status))
end
