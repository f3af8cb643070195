/**
 * Lua: which groups a topic goes to. A filter's shape has `=` for each plain
 * level. One filter of each shape can match a topic, so a look-up costs by the
 * number of shapes, which is small, and not by the number of groups.
 */
export const ROUTES = `
local function levelsOf(topic)
  local levels = {}
  for level in string.gmatch(topic .. '/', '([^/]*)/') do
    levels[#levels + 1] = level
  end
  return levels
end

-- A group's name is its own, a slash, and its filter.
local function filterOf(group) return string.match(group, '/(.*)') end

local function shapeOf(filter)
  local marks = levelsOf(filter)
  for i, level in ipairs(marks) do
    if level ~= '+' and level ~= '#' then marks[i] = '=' end
  end
  return table.concat(marks)
end

local function filterWith(shape, levels)
  if string.sub(shape, 1, 1) ~= '=' and string.sub(levels[1], 1, 1) == '$' then
    return nil
  end
  local parts = {}
  for i = 1, #shape do
    local mark = string.sub(shape, i, i)
    parts[i] = mark == '=' and levels[i] or mark
    if mark == '#' then return table.concat(parts, '/') end
    if not levels[i] then return nil end
  end
  return #levels == #shape and table.concat(parts, '/') or nil
end

local function topicOf(fields)
  for i = #fields - 1, 1, -2 do
    if fields[i] == 'topic' then
      return fields[i + 1] ~= '' and fields[i + 1] or nil
    end
  end
end

-- Gives a function that says whether an entry's fields are for this group.
local function matcherOf(group)
  local filter = filterOf(group)
  local shape, known = shapeOf(filter), {}
  return function(fields)
    local topic = topicOf(fields)
    if topic and known[topic] == nil then
      known[topic] = filterWith(shape, levelsOf(topic)) == filter
    end
    return topic and known[topic]
  end
end

-- One run mostly has many topics for the same few filters.
local groupsByFilter, groupsByTopic, shapes = {}, {}, nil

local function forgetRoutes() groupsByFilter, groupsByTopic, shapes = {}, {}, nil end

local function wordsOf(text, pattern)
  local words = {}
  for word in string.gmatch(text, pattern) do words[#words + 1] = word end
  return words
end

local function groupsOn(filter, found)
  groupsByFilter[filter] = groupsByFilter[filter]
    or wordsOf(call('HGET', stateKey, 'route:' .. filter) or '', '[^\\n]+')
  for _, group in ipairs(groupsByFilter[filter]) do found[#found + 1] = group end
  return found
end

local function groupsFor(topic)
  if groupsByTopic[topic] then return groupsByTopic[topic] end
  shapes = shapes or wordsOf(state.shapes, '%S+')
  local found, tried, levels = {}, {}, shapes[1] and levelsOf(topic)
  for _, shape in ipairs(shapes) do
    local filter = filterWith(shape, levels)
    if filter and not tried[filter] then
      tried[filter] = true
      groupsOn(filter, found)
    end
  end
  groupsByTopic[topic] = found
  return found
end

local function isRouted(group)
  for _, each in ipairs(groupsOn(filterOf(group), {})) do
    if each == group then return true end
  end
  return false
end

local function addRoute(group)
  local filter = filterOf(group)
  local shape = ' ' .. shapeOf(filter) .. ' '
  if not string.find(state.shapes, shape, 1, true) then
    state.shapes = state.shapes .. shape
  end
  local lines = table.concat(groupsOn(filter, {group}), '\\n')
  call('HSET', stateKey, 'route:' .. filter, lines, 'shapes', state.shapes)
  forgetRoutes()
end

local function removeRoute(group)
  local filter, others = filterOf(group), {}
  for _, each in ipairs(groupsOn(filter, {})) do
    if each ~= group then others[#others + 1] = each end
  end
  if #others == 0 then
    call('HDEL', stateKey, 'route:' .. filter)
  else
    call('HSET', stateKey, 'route:' .. filter, table.concat(others, '\\n'))
  end
  forgetRoutes()
end
`;
